import type { Message } from '../../codec/message.js';
import type { AmqpBreakerEvent } from '../breaker.options.js';

/** Where an error arose. */
export type AmqpErrorScope = 'decode' | 'handler' | 'settlement' | 'send' | 'link' | 'connection';

/**
 * What the transport does about an error. `reply` means that the caller is told, `redeliver` that the link was lost
 * and the broker delivers the message again, and `hold` that the message stays unsettled in this process.
 */
export type AmqpErrorAction =
  | 'retry'
  | 'dead-letter'
  | 'accept'
  | 'release'
  | 'modify'
  | 'reply'
  | 'redeliver'
  | 'hold'
  | 'reconnect'
  | 'give-up'
  | 'none';

/** What an error hook is told. */
export interface AmqpErrorEvent {
  /** As it was thrown, before any exception filter. */
  error: unknown;
  scope: AmqpErrorScope;
  action: AmqpErrorAction;
  /** The name of the connection. */
  connection: string;
  pattern?: string;
  /** Absent if there is none, or if it cannot be decoded. */
  message?: Message;
  /** Counted from 1. */
  attempt?: number;
  /** Milliseconds until the next try. */
  retryIn?: number;
}

/** Hears of errors. Its methods are not awaited, and one that throws is logged. */
export interface AmqpErrorHook {
  onError?(event: AmqpErrorEvent): unknown;
  /** The transport has given up on the connection or on a consumer. Ending the process is up to you. */
  onUnrecoverable?(event: AmqpErrorEvent): unknown;
  /** A pattern's breaker has changed its state. */
  onBreaker?(event: AmqpBreakerEvent): unknown;
}
