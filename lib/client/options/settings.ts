import type { Duplex } from 'node:stream';
import type { ConnectionOptions as TlsOptions } from 'node:tls';
import type { CodecOptions } from '../../codec/described.js';
import type { AmqpError } from '../../codec/errors.js';
import type { Message } from '../../codec/message.js';
import type { SaslMechanism } from '../../engine/sasl-mechanisms.js';
import type { BrokerUrl } from './broker-url.js';
import type { Credentials, TokenCredential } from './credentials.js';
import type { ErrorPolicy } from './error-policy.js';

/** A built-in SASL mechanism. */
export type SaslMechanismName = 'PLAIN' | 'SCRAM-SHA-256' | 'XOAUTH2' | 'EXTERNAL' | 'ANONYMOUS';

/** `reconnecting` follows a loss; `failed` means that the error policy gave up. */
export type ConnectionState = 'connecting' | 'connected' | 'reconnecting' | 'closed' | 'failed';

/** A failure that has no caller to go to. */
export interface BackgroundFailure {
  error: AmqpError;
  scope: 'connection' | 'link';
  retryIn: number | undefined;
  isFinal: boolean;
  link?: object;
}

/** The options of a connection once they are checked and have their defaults. `BrokerOptions` describes each. */
export interface Settings extends CodecOptions {
  urls: BrokerUrl[];
  credentials?: Credentials | (() => Credentials | Promise<Credentials>);
  tokenCredential?: TokenCredential;
  sasl?: false | readonly (SaslMechanismName | ((credentials: Credentials) => SaslMechanism))[];
  tls?: TlsOptions;
  createStream?: (target: { host: string; port: number }) => Duplex | Promise<Duplex>;
  declare: boolean;
  replyQueue?: string;
  messageDefaults: Message;
  errorPolicy?: ErrorPolicy;
  allowRedirects: boolean | readonly string[];
  containerId: string;
  /** Makes another container id. Only where the application has left the id to this package. */
  newContainerId?(): string;
  hostname?: string;
  properties?: Record<string, unknown>;
  idleTimeout: number;
  connectTimeout: number;
  operationTimeout: number;
  sendTimeout: number;
  shutdownTimeout: number;
  maxMessageSize: number;
  maxFrameSize: number;
  maxBufferedMessages: number;
  maxBufferedBytes: number;
  trace?: boolean | ((line: string) => void);
  onError?(this: void, failure: BackgroundFailure): void;
  onStateChange?: (state: ConnectionState) => void;
}
