import type { Type } from '@nestjs/common';
import type { Deserializer, Serializer } from '@nestjs/microservices';
import type { Address, BrokerOptions, NodeAddress } from '../client/index.js';
import {
  anything,
  BROKER_RULES,
  callback,
  duration,
  either,
  flag,
  integer,
  isObject,
  object,
  oneOf,
  rule,
  shape,
  text,
  withMethod,
  type Rules,
} from '../client/internal.js';
import { databaseRule, type AmqpDatabase } from '../database/adapter.js';
import type { AmqpInstrumentation } from './amqp.instrumentation.js';
import { breakerRule, type BreakerOptions } from './breaker.options.js';
import type { AmqpErrorEvent, AmqpErrorHook } from './errors/error-hook.js';

/** Where a pattern's messages go and come from. */
export type PatternAddress =
  | string
  | (NodeAddress & {
      /** Whether the handler gets every message, whatever its subject. Default: only for a raw address or a wildcard. */
      anySubject?: boolean;
      /** Speaks the envelope of Nest's built-in RabbitMQ transport on this address. */
      envelope?: 'nest-rmq';
    });

/** How often a handler that throws is tried, and how long it waits in between. */
export interface RetryOptions {
  /** Attempts in all, the first included. Default: 3. */
  attempts?: number;
  /** Before the second attempt, jittered by up to half. Default: 100. */
  delay?: number;
  /** What each wait is multiplied by. Default: 2. */
  factor?: number;
  /** The longest wait. Default: 60,000, or `delay` if that is longer. */
  maxDelay?: number;
  /** A wait of at least this long takes place in the broker, so it holds no credit and survives a restart. Default: 10,000. */
  inBrokerFrom?: number;
}

/** `auto` puts it in `<queue>.dlq` with its reason, unless Service Bus or a RabbitMQ route of yours keeps it. */
export type DeadLetterOption = 'auto' | 'broker' | (string & {}) | Exclude<Address, string>;

/** Options of the module, the server and the client. Durations are milliseconds. */
export interface AmqpOptions extends BrokerOptions {
  /** Tells several connections apart. Default: `default`. */
  name?: string;
  /** Maps patterns elsewhere than to the queue of their name. The key of an object pattern is its JSON. */
  addresses?: Record<string, PatternAddress>;
  /** For the patterns that `addresses` does not name. Default: a queue named as the pattern. */
  defaultAddress?: PatternAddress;
  /** Classes, which the module resolves or creates, or objects. With none, errors are logged. */
  errorHooks?: (Type<AmqpErrorHook> | AmqpErrorHook)[];
  /** Called, like the hooks' method of this name, when the transport gives up on the connection or a consumer. */
  onUnrecoverable?: (event: AmqpErrorEvent) => unknown;
  /** Gets each outgoing packet. What it returns is the payload. */
  serializer?: Serializer<never, unknown>;
  /** Gets each incoming payload, or the bytes of one that cannot be decoded, and returns a packet. */
  deserializer?: Deserializer<never, unknown>;
  /** What an integer beyond 2^53 arrives as. Either also lets a bigint be sent. Default: it is rounded, with a warning. */
  bigIntegers?: 'bigint' | 'string';
  /** How long `send` waits for each reply. Default: 30,000. */
  requestTimeout?: number;
  /** Has the receiving service drop a request that it could not start before this caller's timeout. Default: false. */
  expireRequests?: boolean;
  /** How many messages of a pattern are handled at once. Default: 32, or `prefetch` if that is less. */
  concurrency?: number;
  /** How many messages of a pattern this process holds at once. Default: twice `concurrency`, and more while handlers wait for the network. */
  prefetch?: number;
  /** A pattern whose messages make no progress for this long is reported, and is not ready. Default: 60,000. */
  stallTimeout?: number;
  /** For event handlers, and the base of `@Retry`. */
  retry?: RetryOptions;
  /** Stops a pattern whose messages all fail, until a probe succeeds. Default: false. */
  breaker?: boolean | BreakerOptions;
  /** Default: `auto`. */
  deadLetter?: DeadLetterOption;
  /** For transactions in the mode `database`. Such as `pgDatabase(pool)` from `nestjs-amqp10/database`. */
  database?: AmqpDatabase;
  /** Such as `openTelemetry()` from `nestjs-amqp10/opentelemetry`. */
  instrumentation?: AmqpInstrumentation;
}

export const RETRY_RULES: Rules<RetryOptions> = {
  attempts: either(integer(1), oneOf(Infinity)),
  delay: duration,
  factor: rule('a number of at least 1', (value) => typeof value === 'number' && value >= 1),
  maxDelay: duration,
  inBrokerFrom: duration,
};

export const FLOW_RULES = {
  concurrency: integer(1),
  prefetch: integer(1, 1_000_000),
  deadLetter: either(text, object),
  breaker: breakerRule,
};

const isHook = (hook: unknown): boolean => {
  const methods = typeof hook === 'function' ? (hook.prototype as unknown) : hook;
  return (
    isObject(methods) &&
    (typeof hook === 'function' ||
      typeof (methods.onError ?? methods.onUnrecoverable ?? methods.onBreaker) === 'function')
  );
};

export const AMQP_RULES: Rules<AmqpOptions> = {
  ...BROKER_RULES,
  ...FLOW_RULES,
  name: text,
  addresses: object,
  defaultAddress: anything,
  errorHooks: rule(
    'an array of classes, or of objects with onError()',
    (value) => Array.isArray(value) && value.every(isHook),
  ),
  onUnrecoverable: callback,
  serializer: withMethod('serialize'),
  deserializer: withMethod('deserialize'),
  bigIntegers: oneOf('bigint', 'string'),
  requestTimeout: duration,
  expireRequests: flag,
  stallTimeout: duration,
  retry: shape(RETRY_RULES),
  database: databaseRule,
  instrumentation: withMethod('onProcess'),
};
