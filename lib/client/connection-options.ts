import { randomUUID } from 'node:crypto';
import type { Duplex } from 'node:stream';
import type { ConnectionOptions as TlsOptions } from 'node:tls';
import type { CodecOptions } from '../codec/described.js';
import type { AmqpError } from '../codec/errors.js';
import type { Message } from '../codec/message.js';
import { DEFAULT_MAX_FRAME_SIZE } from '../engine/engine.js';
import type { SaslMechanism } from '../engine/sasl-mechanisms.js';
import { DIALECT_NAMES, type DialectChoice } from './dialects/detect.js';
import { ConfigurationError } from './errors.js';
import type { Link } from './links/link.js';
import { parseBrokerUrl } from './options/broker-url.js';
import type { Credentials, TokenCredential } from './options/credentials.js';
import { errorPolicyRule, type ErrorPolicy } from './options/error-policy.js';
import {
  callback,
  checkOptions,
  duration,
  either,
  flag,
  integer,
  list,
  object,
  oneOf,
  rule,
  text,
  withDefaults,
  withMethod,
  type Rules,
} from './options/option-rules.js';
import type { ConnectionState, SaslMechanismName, Settings } from './options/settings.js';

/** A failure of the connection or of a link, which has no caller to go to. */
export interface ConnectionErrorEvent {
  error: AmqpError;
  scope: 'connection' | 'link';
  /** Milliseconds until the next try; `undefined` when there is none. */
  retryIn: number | undefined;
  /** Whether the connection or link has ended for good. */
  isFinal: boolean;
  /** The sender or receiver, for the scope `link`. */
  link?: Link;
}

/** The options that the plain client and the Nest transport share. Durations are milliseconds. */
export interface BrokerOptions extends CodecOptions {
  /** One broker, or a list for failover. Also takes an Azure Service Bus connection string. */
  url: string | readonly string[];
  /** Replaces the credentials in the URL. A function is asked again on each connect. */
  credentials?: Credentials | (() => Credentials | Promise<Credentials>);
  /** Azure: a credential of `@azure/identity`, or any object with its `getToken`. */
  tokenCredential?: TokenCredential;
  /** The mechanisms to offer, in order, or false for no SASL. Default: those that suit the credentials. */
  sasl?: false | readonly (SaslMechanismName | ((credentials: Credentials) => SaslMechanism))[];
  /** Options of `tls.connect`. Certificates are verified unless they say otherwise. */
  tls?: TlsOptions;
  /** Opens the byte stream instead of TCP, TLS or WebSocket. */
  createStream?: (target: { host: string; port: number }) => Duplex | Promise<Duplex>;
  /** Default: detected from the broker's open frame. */
  dialect?: DialectChoice;
  /** Whether missing queues are created, where the broker lets a client do so. Default: true. */
  declare?: boolean;
  /** Azure: the queue that this process alone reads its replies from. */
  replyQueue?: string;
  /** Fields that every message gets unless it sets them. Default: `{ durable: true }`. */
  messageDefaults?: Omit<Message, 'body' | 'messageId'>;
  errorPolicy?: ErrorPolicy;
  /** Hosts outside the `url` list that a redirect may lead to, or true for any. Default: none. */
  allowRedirects?: boolean | readonly string[];
  /** Default: a random one. */
  containerId?: string;
  /** The `hostname` of the open frame. Default: the URL's host, or `vhost:<name>` if it has a path. */
  hostname?: string;
  /** Added to the properties of the open frame. */
  properties?: Record<string, unknown>;
  /** Silence after which the broker counts as gone; 0 for never. Default: 60,000. */
  idleTimeout?: number;
  /** For one try to connect, up to the broker's open frame. Default: 10,000. */
  connectTimeout?: number;
  /** For an attach, a drain, a declaration, a commit or a confirmed settlement. Default: 30,000. */
  operationTimeout?: number;
  /** From a send to its outcome, outages included. Default: 30,000. */
  sendTimeout?: number;
  /** For closing: how long unfinished work may go on. Default: 10,000. */
  shutdownTimeout?: number;
  /** In bytes, in both directions. Default: 100 MiB. */
  maxMessageSize?: number;
  /** The largest frame to accept, in bytes. Default: 128 KiB. */
  maxFrameSize?: number;
  /** How many unconfirmed messages one sender holds before a send fails. Default: 100,000. */
  maxBufferedMessages?: number;
  /** How many bytes of unconfirmed messages one sender holds before a send fails. Default: 256 MiB. */
  maxBufferedBytes?: number;
  /** Logs each frame, with secrets hidden: true for standard error, or a function. Default: if `AMQP_TRACE` is `1`. */
  trace?: boolean | ((line: string) => void);
}

/** Options of {@link connect}. */
export interface ConnectOptions extends BrokerOptions {
  /** Gets the failures that have no caller. Default: a line on standard error. */
  onError?: (event: ConnectionErrorEvent) => void;
  /** Called on each change of `connection.state`. */
  onStateChange?: (state: ConnectionState) => void;
  /** Stops the wait for the first connection. */
  signal?: AbortSignal;
}

const isText = (value: unknown): boolean => typeof value === 'string' && value !== '';
const MECHANISMS: unknown[] = ['PLAIN', 'SCRAM-SHA-256', 'XOAUTH2', 'EXTERNAL', 'ANONYMOUS'];

export const BROKER_RULES: Rules<BrokerOptions> = {
  url: rule('a URL, or a list of URLs', (value) => isText(value) || (Array.isArray(value) && value.every(isText))),
  credentials: either(object, callback),
  tokenCredential: withMethod('getToken'),
  sasl: rule(
    `false, or a list of functions and of the names ${MECHANISMS.join(', ')}`,
    (value) =>
      value === false ||
      (Array.isArray(value) &&
        value.length > 0 &&
        value.every((entry) => typeof entry === 'function' || MECHANISMS.includes(entry))),
  ),
  tls: object,
  createStream: callback,
  dialect: either(oneOf(...DIALECT_NAMES), callback),
  declare: flag,
  replyQueue: text,
  messageDefaults: object,
  errorPolicy: errorPolicyRule,
  allowRedirects: either(flag, list),
  containerId: text,
  hostname: text,
  properties: object,
  idleTimeout: duration,
  connectTimeout: duration,
  operationTimeout: duration,
  sendTimeout: duration,
  shutdownTimeout: duration,
  maxMessageSize: integer(1),
  maxFrameSize: integer(512, 0x40000000),
  maxBufferedMessages: integer(1),
  maxBufferedBytes: integer(1),
  describedTypes: list,
  trace: either(flag, callback),
};
const CONNECT_RULES: Rules<ConnectOptions> = {
  ...BROKER_RULES,
  onError: callback,
  onStateChange: callback,
  signal: object,
};

const DEFAULTS = {
  declare: true,
  allowRedirects: false,
  idleTimeout: 60_000,
  connectTimeout: 10_000,
  operationTimeout: 30_000,
  sendTimeout: 30_000,
  shutdownTimeout: 10_000,
  maxMessageSize: 100 * 1024 * 1024,
  maxFrameSize: DEFAULT_MAX_FRAME_SIZE,
  maxBufferedMessages: 100_000,
  maxBufferedBytes: 256 * 1024 * 1024,
};

const newContainerId = (): string => `nestjs-amqp10-${randomUUID()}`;

export type ConnectionSettings = Settings & Pick<BrokerOptions, 'dialect'>;

export function resolveOptions(
  options: ConnectOptions,
  rules: Rules<ConnectOptions> | Rules<BrokerOptions> = CONNECT_RULES,
): ConnectionSettings {
  checkOptions(options, rules, 'options');
  const { url, ...rest } = withDefaults(options, { ...DEFAULTS, containerId: newContainerId() });
  const urls = [url ?? []].flat().map(parseBrokerUrl);
  if (urls.length === 0) throw new ConfigurationError("options.url is missing. Give one such as 'amqp://localhost'");
  if (options.tls && !urls.some(({ isSecure }) => isSecure)) {
    throw new ConfigurationError('options.tls is set, but the URL is not encrypted. Use an amqps:// or wss:// URL');
  }
  const settings = { ...rest, urls, messageDefaults: withDefaults(options.messageDefaults, { durable: true }) };
  return hideSecrets(options.containerId === undefined ? { ...settings, newContainerId } : settings);
}

/** Keeps the options that may hold secrets out of whatever logs an object that refers to the settings. */
function hideSecrets(settings: ConnectionSettings): ConnectionSettings {
  for (const name of ['credentials', 'tokenCredential', 'tls']) {
    if (name in settings) Object.defineProperty(settings, name, { enumerable: false });
  }
  return settings;
}
