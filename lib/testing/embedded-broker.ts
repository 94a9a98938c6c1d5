import { createServer } from 'node:net';
import type { Duplex } from 'node:stream';
import { createServer as createTlsServer, type TlsOptions } from 'node:tls';
import {
  callback,
  checkOptions,
  deadLetterQueueOf,
  duration,
  integer,
  object,
  oneOf,
  waitingFor,
  type Rules,
} from '../client/internal.js';
import { encodeMessage } from '../codec/message-writer.js';
import type { Message } from '../codec/message.js';
import { quoted } from '../codec/printable.js';
import type { Engine } from '../engine/engine.js';
import { decodePayload } from '../payload/payload-decoder.js';
import { encodePayload } from '../payload/payload-encoder.js';
import { bounded, deferred, ignore, timeoutOr, type WaitOptions } from '../timing/waiting.js';
import { serveConnection, type BrokerLimits } from './broker/broker-connection.js';
import { Store } from './broker/store.js';
import { StoredMessage } from './broker/stored-message.js';
import { LOOPBACK, LoopbackServer } from './loopback.js';

const DEFAULT_WAIT = 5000;

const limitOf = (options?: WaitOptions): WaitOptions => ({
  ...options,
  timeout: timeoutOr(options?.timeout, DEFAULT_WAIT),
});

/** Options of {@link EmbeddedBroker.start}. */
export interface EmbeddedBrokerOptions extends BrokerLimits {
  /** Default: a free one. */
  port?: number;
  /** Serves TLS, with these options of `tls.createServer`. */
  tls?: TlsOptions;
  /** Gets a line for each connection, link, message and outcome. */
  log?: (line: string) => void;
  /** What an integer beyond 2^53 is in the `data` of a message. Default: it is rounded. */
  bigIntegers?: 'bigint' | 'string';
}

/** A message that reached a queue of the embedded broker. */
export interface SeenMessage {
  message: Message;
  /** The payload as a handler gets it. Reading it throws if it cannot be decoded. */
  readonly data: unknown;
}

/** How many messages a queue of the embedded broker holds. */
export interface QueueCounts {
  ready: number;
  unsettled: number;
  consumers: number;
}

const RULES: Rules<EmbeddedBrokerOptions> = {
  port: integer(0, 0xffff),
  tls: object,
  log: callback,
  bigIntegers: oneOf('bigint', 'string'),
  users: object,
  maxMessageSize: integer(1),
  maxFrameSize: integer(512, 0x40000000),
  channelMax: integer(0, 0xffff),
  handleMax: integer(0, 0xffffffff),
  idleTimeout: duration,
};

/** An AMQP 1.0 broker in memory, on loopback. It is for development and tests: nothing outlives it. */
export class EmbeddedBroker {
  private readonly store: Store;
  private readonly server: LoopbackServer;
  private readonly engines = new Set<Engine>();

  private constructor(private readonly options: EmbeddedBrokerOptions) {
    const serve = (stream: Duplex): void => this.serve(stream);
    this.store = new Store(options.log ?? ignore);
    this.server = new LoopbackServer(options.tls ? createTlsServer(options.tls, serve) : createServer(serve));
  }

  /** Starts a broker. Rejects with ConfigurationError for a wrong option, or if it cannot listen on the port. */
  static async start(options: EmbeddedBrokerOptions = {}): Promise<EmbeddedBroker> {
    checkOptions(options, RULES, 'The broker options');
    const broker = new EmbeddedBroker(options);
    await broker.server.listen(options.port);
    return broker;
  }

  get port(): number {
    return this.server.port;
  }

  get url(): string {
    return `${this.options.tls ? 'amqps' : 'amqp'}://${LOOPBACK}:${this.port}`;
  }

  /** The names of all queues. */
  get queues(): string[] {
    return [...this.store.queues.keys()];
  }

  /** Serves a client on a stream of any kind, such as a WebSocket. */
  serve(stream: Duplex): void {
    const engine = serveConnection(stream, this.store, this.options);
    this.engines.add(engine);
    stream.once('close', () => this.engines.delete(engine));
  }

  /**
   * Puts a payload on a queue as `emit` would, and resolves when a consumer has accepted or rejected it. Throws
   * EncodeError for a payload that cannot be sent. After a TimeoutError the message stays on its way.
   */
  deliver(
    queue: string,
    data: unknown,
    fields: Message = {},
    options?: WaitOptions,
  ): Promise<'accepted' | 'dead-lettered'> {
    const stored = new StoredMessage(
      encodeMessage({ ...encodePayload(data, true), durable: true, subject: queue, ...fields }),
    );
    const fate = deferred<'accepted' | 'dead-lettered'>();
    stored.onGone = fate.resolve;
    this.store.enqueue(this.store.queue(queue), stored);
    return bounded(fate.promise, limitOf(options), waitingFor(`the outcome of a message on ${quoted(queue)}`));
  }

  /** The latest thousand messages that reached a queue, consumed or not. */
  messages(queue: string): SeenMessage[] {
    const { bigIntegers } = this.options;
    return (this.store.history.get(queue) ?? []).map((message) => ({
      message,
      get data(): unknown {
        return decodePayload(message, Number.MAX_SAFE_INTEGER, bigIntegers);
      },
    }));
  }

  /** The messages that reached a queue's dead-letter queue. */
  deadLetters(queue: string): SeenMessage[] {
    return this.messages(deadLetterQueueOf(queue));
  }

  /**
   * Resolves with a queue's messages once at least `count` have reached it. Rejects with TimeoutError after `timeout`,
   * and takes none.
   */
  async waitForMessages(queue: string, count = 1, options?: WaitOptions): Promise<SeenMessage[]> {
    const enough = deferred();
    const check = (): void => void ((this.store.history.get(queue)?.length ?? 0) >= count && enough.resolve());
    this.store.on('arrival', check);
    check();
    try {
      await bounded(enough.promise, limitOf(options), waitingFor(`${count} messages on ${quoted(queue)}`));
      return this.messages(queue);
    } finally {
      this.store.off('arrival', check);
    }
  }

  /** What a queue holds now, or `undefined` if there is no such queue. */
  counts(queue: string): QueueCounts | undefined {
    const found = this.store.queues.get(queue);
    return found && { ready: found.size, unsettled: found.unsettled, consumers: found.consumers.size };
  }

  /** Deletes a queue with its messages, and detaches its consumers. */
  deleteQueue(queue: string): void {
    const found = this.store.queues.get(queue);
    if (found) this.store.delete(found);
  }

  /** Drops every connection without a word, as a network fault would. The queues stay. */
  disconnectAll(): void {
    this.server.destroySockets();
    for (const engine of this.engines) engine.shutdown();
  }

  /** Drops every connection and stops listening. All messages are gone. */
  async stop(): Promise<void> {
    this.disconnectAll();
    this.store.stop();
    await this.server.stop();
  }
}
