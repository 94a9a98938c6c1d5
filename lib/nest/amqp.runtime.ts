import { EventEmitter } from 'node:events';
import type { Type } from '@nestjs/common';
import { ClosedError, ConfigurationError, type ConnectionErrorEvent, type ConnectionState } from '../client/index.js';
import { Connection, resolveOptions, type ConnectionSettings } from '../client/internal.js';
import type { AmqpError } from '../codec/errors.js';
import { reasonOf } from '../codec/printable.js';
import { budget, ignore, type WaitOptions } from '../timing/waiting.js';
import { AddressBook } from './address-book.js';
import { AMQP_RULES, type AmqpOptions } from './amqp.options.js';
import { DEFAULT_NAME } from './amqp.tokens.js';
import type { AmqpErrorHook } from './errors/error-hook.js';
import { ErrorReporter } from './errors/error-reporter.js';
import { RuntimeDatabase } from './transactions/runtime-database.js';
import { PayloadReader } from './payload-reader.js';

/** `failed` means that the transport has given up, on the connection or on a consumer. Only a server can be `stalled`. */
export type AmqpStatus = 'connected' | 'reconnecting' | 'disconnected' | 'failed' | 'stalled';

/** The events of `on`. */
export type AmqpEvents = {
  /** Connected, also after a loss. */
  connect: () => void;
  /** The connection was lost or closed. */
  disconnect: () => void;
  /** The connection or a link failed. */
  error: (error: AmqpError) => void;
};

export type HookResolver = (hook: Type<AmqpErrorHook>) => Promise<AmqpErrorHook>;

const STATUS_OF: Record<ConnectionState, AmqpStatus> = {
  connecting: 'reconnecting',
  connected: 'connected',
  reconnecting: 'reconnecting',
  closed: 'disconnected',
  failed: 'failed',
};

const instantiate: HookResolver = (hook) => {
  if (hook.length === 0) return Promise.resolve(new hook());
  throw new ConfigurationError(`The error hook ${hook.name} has dependencies: use AmqpModule, or pass an instance`);
};

/** What the server and the client of one name share: the options, the connection and the error hooks. */
export class AmqpRuntime {
  readonly name: string;
  readonly options: Omit<AmqpOptions, 'url'> & ConnectionSettings;
  readonly addresses: AddressBook;
  readonly reporter: ErrorReporter;
  readonly payloads: PayloadReader;
  readonly database: RuntimeDatabase | undefined;
  /** The connection, from its first use. */
  current: Connection | undefined = undefined;
  /** The patterns of each consumer's link. */
  readonly consumerLinks = new WeakMap<object, string>();
  /** Written by `connect` and `close` alone. */
  isClosed = false;
  private hooksReady: Promise<void> | undefined = undefined;
  private readonly events = new EventEmitter().setMaxListeners(0);

  /** With `resolveHook` it belongs to a module, which also decides when handlers start and when it closes. */
  constructor(
    options: AmqpOptions,
    private readonly resolveHook?: HookResolver,
  ) {
    this.options = Object.assign(resolveOptions(options, AMQP_RULES), {
      onError: (event: ConnectionErrorEvent) => this.onError(event),
      onStateChange: (state: ConnectionState) => this.onStateChange(state),
    });
    this.name = options.name ?? DEFAULT_NAME;
    this.addresses = new AddressBook(options);
    this.reporter = new ErrorReporter(this.name, options.onUnrecoverable);
    this.database = options.database && new RuntimeDatabase(this, options.database);
    this.payloads = new PayloadReader(this.options, this.reporter);
  }

  /** Milliseconds without progress that make a stall. `Infinity` if none is to be reported. */
  get stallTimeout(): number {
    return (this.options.stallTimeout ?? 60_000) || Infinity;
  }

  /** The broker that it is connected to or was last, and before that the first of its URLs. */
  get server(): { address: string; port: number } {
    const { host, port } = this.current?.keeper.latest?.url ?? this.options.urls[0];
    return { address: host, port };
  }

  get isManaged(): boolean {
    return this.resolveHook !== undefined;
  }

  /** Starts connecting if need be, and returns without waiting. One that never came up is tried anew. */
  get connection(): Connection {
    if (this.isClosed) throw new ClosedError('The AMQP client has been shut down');
    if (this.current && (this.current.state !== 'failed' || this.current.hasConnected)) return this.current;
    this.prepareHooks().catch((error: unknown) => this.reporter.log({ error, scope: 'connection', action: 'none' }));
    return (this.current = new Connection(this.options));
  }

  prepareHooks(): Promise<void> {
    return (this.hooksReady ??= (async () => {
      const { errorHooks = [] } = this.options;
      const resolve = this.resolveHook ?? instantiate;
      this.reporter.use(
        await Promise.all(errorHooks.map(async (hook) => (typeof hook === 'function' ? resolve(hook) : hook))),
      );
    })());
  }

  /** What a start waits for. A module's hooks may depend on the provider that starts it, so its init checks them instead. */
  async checkHooks(): Promise<void> {
    const prepared = this.prepareHooks();
    if (this.isManaged) prepared.catch(ignore);
    else await prepared;
  }

  /** Connects, also after a close or after giving up. */
  async connect(): Promise<Connection> {
    const state = this.current?.state;
    if (this.isClosed || state === 'failed' || state === 'closed') this.current = undefined;
    this.isClosed = false;
    await this.checkHooks();
    if (this.database) await this.database.open();
    const { connection } = this;
    await connection.whenUp();
    return connection;
  }

  async close({ timeout = this.options.shutdownTimeout }: WaitOptions = {}): Promise<void> {
    const timeLeft = budget(timeout);
    // Its transactions that are under way still emit, and their rows still need the connection.
    if (this.database) await this.database.windDown(timeLeft());
    this.isClosed = true;
    this.events.emit('closing');
    await this.current?.close(timeLeft());
  }

  /** A listener that throws or rejects is logged, and keeps no other from being called. */
  on<Value>(event: string, listener: (value: Value) => unknown): void {
    this.events.on(event, (...value: [Value]) => {
      new Promise((resolve) => resolve(listener(...value))).catch((failure: unknown) =>
        this.reporter.write('error', `A listener for ${event} failed: ${reasonOf(failure)}`, failure),
      );
    });
  }

  unwrap(): Connection {
    if (!this.current) throw new Error('Not initialized. Please call the "listen" or "connect" method first.');
    return this.current;
  }

  private onStateChange(state: ConnectionState): void {
    // A connection can end after the one that has taken its place is up.
    if (state !== 'connected' && this.current?.state === 'connected') return;
    this.events.emit('status', STATUS_OF[state]);
    if (state !== 'failed') this.events.emit(state === 'connected' ? 'connect' : 'disconnect');
  }

  private onError({ error, scope, retryIn, isFinal, link }: ConnectionErrorEvent): void {
    const pattern = link && this.consumerLinks.get(link);
    // Any other link that has given up is opened anew by the next message that needs it.
    const isUnrecoverable = isFinal && (scope === 'connection' || pattern !== undefined);
    const action = isUnrecoverable ? 'give-up' : retryIn === undefined ? 'none' : 'reconnect';
    this.reporter.report({ error, scope, action, retryIn, pattern });
    if (this.events.listenerCount('error') > 0) this.events.emit('error', error);
  }
}
