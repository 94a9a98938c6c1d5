import { ConfigurationError } from '../../client/index.js';
import { callback, checkOptions, duration, flag, integer, oneOf, shape, type Rules } from '../../client/internal.js';
import type { Message } from '../../codec/message.js';
import { MAX_DELAY } from '../../timing/clock.js';
import { FLOW_RULES, RETRY_RULES, type DeadLetterOption, type RetryOptions } from '../amqp.options.js';
import type { BreakerOptions } from '../breaker.options.js';
import type { TransactionalOptions, TransactionOptions } from '../transactions/transaction-scope.js';
import { handlerDecorator, type HandlerDecorator } from './handler-metadata.js';

/** How a handler takes its messages. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- so that `(order) => order.id` needs no annotation
export interface AmqpConsumerOptions<Data = any> {
  /** How many messages, or batches, are handled at once. Default: the server's; 1 for batches and streams. */
  concurrency?: number;
  /** How many messages this process holds at once. Default: twice what is handled at once, and more while it waits for the network. */
  prefetch?: number;
  /** Messages with one key are handled in order, retries included. One without a key waits for no other. */
  orderBy?: (data: Data, message: Message) => unknown;
  /** Milliseconds after which an attempt fails and `context.signal` fires. Default: none. */
  timeout?: number;
  /** Gives the handler an array of up to `size` payloads, at most `wait` milliseconds (default 100) after the first. */
  batch?: { size: number; wait?: number };
  /** Gives the handler the body as a Readable, while it is still arriving. */
  stream?: boolean;
  /** Gives the handler the body as a Buffer, whatever its content type, and past any deserializer. */
  raw?: boolean;
  /** Default: the server's. */
  deadLetter?: DeadLetterOption;
  /** Stops the pattern when its messages all fail, until a probe succeeds. Default: the server's. */
  breaker?: boolean | BreakerOptions;
  /** How many messages this process may start in a given time, retries included. Default: no limit. */
  rateLimit?: RateLimitOptions;
}

/** At most `count` messages start within any `per` milliseconds. */
export interface RateLimitOptions {
  count: number;
  per: number;
}

/** Options of {@link ManualSettlement}. */
export interface ManualSettlementOptions {
  /** Milliseconds after the handler has returned until an unsettled message is reported. Default: its `timeout`, or 5,000. */
  within?: number;
}

export const BATCH_RULE = shape({ size: integer(1), wait: duration });
const CONSUMER_RULES: Rules<AmqpConsumerOptions> = {
  ...FLOW_RULES,
  orderBy: callback,
  timeout: duration,
  batch: BATCH_RULE,
  stream: flag,
  rateLimit: shape({ count: integer(1), per: integer(1, MAX_DELAY) }),
  raw: flag,
};
export const TRANSACTION_RULES: Rules<TransactionOptions> = { mode: oneOf('broker', 'deferred', 'database') };

/** Sets how a handler, or each handler of a controller, takes its messages. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- as above
export function AmqpConsumer<Data = any>(options: AmqpConsumerOptions<Data>): HandlerDecorator {
  checkOptions(options, CONSUMER_RULES, '@AmqpConsumer');
  if (options.batch && options.batch.size === undefined)
    throw new ConfigurationError('@AmqpConsumer.batch.size is missing');
  const missing = (['count', 'per'] as const).find(
    (name) => options.rateLimit && options.rateLimit[name] === undefined,
  );
  if (missing) throw new ConfigurationError(`@AmqpConsumer.rateLimit.${missing} is missing`);
  return handlerDecorator('@AmqpConsumer', { consumer: options });
}

/** Sets how often a handler that throws is tried. A request handler is tried again only with this. */
export function Retry(options: RetryOptions = {}): HandlerDecorator {
  checkOptions(options, RETRY_RULES, '@Retry');
  return handlerDecorator('@Retry', { retry: options });
}

/** {@link Retry} by a second name, for a file that also uses another package's `@Retry`. */
export const AmqpRetry: typeof Retry = Retry;

/** Leaves settling to the {@link AmqpContext}. If the handler throws first, the usual rules apply. */
export function ManualSettlement(options: ManualSettlementOptions = {}): HandlerDecorator {
  checkOptions(options, { within: duration }, '@ManualSettlement');
  return handlerDecorator('@ManualSettlement', { manual: options });
}

/** Commits the incoming message, every `emit` made during the handler and its reply together, or none of them. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- as above
export function AmqpTransactional<Data = any>(options: TransactionalOptions<Data> = {}): HandlerDecorator {
  checkOptions(options, { ...TRANSACTION_RULES, idOf: callback }, '@AmqpTransactional');
  return handlerDecorator('@AmqpTransactional', { transactional: options });
}
