import type { Message } from '../codec/message.js';
import type { DatabaseHealth } from '../database/message-store.js';
import type { AmqpBreakerEvent } from './breaker.options.js';

/** A message that is being sent or handled. */
export interface AmqpOperation {
  pattern: string;
  /** The queue, topic or address. `undefined` for a reply, whose address is temporary. */
  destination: string | undefined;
  subscription?: string;
  /** The dialect's name, once there has been a connection. */
  dialect: string | undefined;
  /** The broker's host and port. */
  server?: { address: string; port: number };
  /** For a send, it may still be changed. */
  message: Message;
  /** For a reply: the request, the same object that `onProcess` got. */
  request?: Message;
  /** All messages, when a handler takes a batch. */
  batch?: Message[];
}

/** How handling a message ended. */
export interface AmqpProcessResult {
  failed: boolean;
  error: unknown;
}

/** Watches sends and handlers, for tracing and metrics. Without one, neither costs anything extra. */
export interface AmqpInstrumentation {
  /** Called before a message is encoded. Returns what to call with the result. */
  onSend(operation: AmqpOperation): (error?: unknown) => void;
  /** Wraps one attempt of a handler. It must call `run` once, and resolve after it. */
  onProcess(operation: AmqpOperation, run: () => Promise<AmqpProcessResult>): Promise<unknown>;
  /** Called once the option `database` is in use. `read` gives the latest counts. Returns what to call at shutdown. */
  onDatabase?(connection: string, read: () => DatabaseHealth): () => void;
  /** A pattern's breaker has changed its state. Each begins closed. */
  onBreaker?(event: AmqpBreakerEvent): void;
}
