import type { AmqpError } from '../codec/errors.js';
import type { Message } from '../codec/message.js';
import type { EngineCounters } from '../engine/engine.js';
import type { Open } from '../frames/performatives.js';
import { Deadlines, type Expiring } from '../timing/deadlines.js';
import { budget, finishesWithin, ignore, timeoutOr, type WaitOptions } from '../timing/waiting.js';
import { toNodeAddress, type Address, type NodeAddress } from './address.js';
import { ConnectionKeeper } from './connecting/connection-keeper.js';
import { resolveOptions, type ConnectionSettings, type ConnectOptions } from './connection-options.js';
import { startDialect } from './dialects/dialect-context.js';
import type { Dialect } from './dialects/dialect.js';
import {
  callback,
  checkOptions,
  duration,
  flag,
  integer,
  list,
  object,
  oneOf,
  text,
  type Rules,
} from './options/option-rules.js';
import type { ConnectionState } from './options/settings.js';
import type { ReceiverOptions } from './receiving/receiver-options.js';
import { Receiver } from './receiving/receiver.js';
import { MessageDefaults } from './sending/message-defaults.js';
import { RelayPool } from './sending/relay-pool.js';
import { SenderCache } from './sending/sender-cache.js';
import { Sender, type SenderOptions } from './sending/sender.js';
import { CoordinatorPool } from './transactions/coordinator-pool.js';
import { Transaction } from './transactions/transaction.js';

const LINK_RULES = {
  name: text,
  properties: object,
  desiredCapabilities: list,
  offeredCapabilities: list,
  onStateChange: callback,
  timeout: duration,
  signal: object,
};
const SETTLE_MODES = oneOf('unsettled', 'settled', 'mixed');
const SENDER_RULES: Rules<SenderOptions> = { ...LINK_RULES, settleMode: SETTLE_MODES, target: object };
const RECEIVER_RULES: Rules<ReceiverOptions> = {
  ...LINK_RULES,
  prefetch: integer(0, 0x7fffffff),
  paused: flag,
  settleMode: oneOf('first', 'second'),
  senderSettleMode: SETTLE_MODES,
  defaultOutcome: object,
  filter: object,
  source: object,
  stream: flag,
  oversized: oneOf('detach', 'discard'),
};

/**
 * Connects to a broker. An unreachable one is tried for as long as `errorPolicy.startupTimeout` says. Rejects with
 * ConfigurationError, AuthenticationError, ProtocolError, ConnectionError or the reason of `signal`, and then leaves
 * nothing open.
 */
export async function connect(options: ConnectOptions): Promise<Connection> {
  const connection = new Connection(resolveOptions(options));
  try {
    await connection.whenUp({ signal: options.signal });
    return connection;
  } catch (error) {
    await connection.close({ timeout: 0 });
    throw error;
  }
}

/** A connection that comes back after a loss, with its senders and receivers. */
export class Connection {
  /** @internal */
  readonly keeper: ConnectionKeeper<Dialect>;
  /** @internal */
  readonly deadlines = new Deadlines();
  /** @internal */
  readonly defaults: MessageDefaults;
  /** Senders for those who send by address rather than keep one. */
  private readonly senders = new SenderCache(2000, (address) => this.createCachedSender(address));
  /** Reply addresses come from peers, so few are kept. */
  private readonly replySenders = new SenderCache(32, (address) => this.createCachedSender(address));
  private readonly relays = new RelayPool(() =>
    this.createSender(undefined, { target: this.keeper.latest!.dialect.replyRelayTarget }),
  );
  private readonly openSenders = new Set<Sender>();
  private closing: Promise<void> | undefined = undefined;

  /** @internal */
  constructor(settings: ConnectionSettings) {
    const report = (error: AmqpError): void =>
      this.keeper.report({ error, scope: 'connection', retryIn: undefined, isFinal: false });
    this.keeper = new ConnectionKeeper(settings, (physical, credentials) =>
      startDialect(physical, credentials, settings.dialect, report),
    );
    this.defaults = new MessageDefaults(settings.messageDefaults);
  }

  get state(): ConnectionState {
    return this.keeper.state;
  }

  /** The latest failure while it reconnects, and the final one afterwards. */
  get error(): AmqpError | undefined {
    return this.keeper.error;
  }

  /** Resolves when it has ended for good: with the error if it failed. It never rejects. */
  get closed(): Promise<AmqpError | undefined> {
    return this.keeper.closed;
  }

  /** The broker's open frame, while connected. */
  get remote(): Open | undefined {
    return this.keeper.physical?.engine.connection.remote;
  }

  /** The name of the dialect in use, while connected. */
  get dialect(): string | undefined {
    return this.keeper.physical?.dialect.name;
  }

  /** The traffic since the latest connect, while connected. */
  get counters(): EngineCounters | undefined {
    return this.keeper.physical?.engine.counters;
  }

  /**
   * Opens a sender. With `null` it is anonymous, and each message's `to` says where it goes. Rejects with
   * ConfigurationError, LinkError if the broker refuses, the connection's error, or TimeoutError. The link is then
   * closed, and a queue that was declared for it stays.
   */
  async openSender(address: Address | null, options: SenderOptions = {}): Promise<Sender> {
    checkOptions(options, SENDER_RULES, 'The sender options');
    // A link reads its address and options at every attach, by when the caller may have used the objects for another.
    return this.createSender(address === null ? undefined : toNodeAddress(address), { ...options }).opened(options);
  }

  /**
   * Opens a receiver. With `{ dynamic: true }` it reads a temporary queue, whose name is then its `address`. Fails as
   * `openSender` does.
   */
  async openReceiver(address: Address | { dynamic: true }, options: ReceiverOptions = {}): Promise<Receiver> {
    checkOptions(options, RECEIVER_RULES, 'The receiver options');
    const isDynamic = (address as { dynamic?: boolean } | undefined)?.dynamic === true;
    return this.createReceiver(isDynamic ? undefined : toNodeAddress(address), { ...options }).opened(options);
  }

  /**
   * Begins a transaction. End it with `commit` or `rollback`. Rejects with UnsupportedError where the broker has none,
   * TransactionError, the connection's error, or TimeoutError. No work belongs to it yet, so none is lost.
   */
  beginTransaction(options: WaitOptions = {}): Promise<Transaction> {
    return Transaction.begin(this.keeper, options);
  }

  /**
   * Runs `work` in a transaction: commits when it returns, rolls back when it throws, and waits for either. Rejects
   * with what `work` threw, or as `beginTransaction` and `commit` do. `timeout` is for each of those two, and not for
   * `work`.
   */
  async transaction<Result>(
    work: (transaction: Transaction) => Result | Promise<Result>,
    options: WaitOptions = {},
  ): Promise<Result> {
    const transaction = await this.beginTransaction(options);
    try {
      const result = await work(transaction);
      if (transaction.state === 'active') await transaction.commit(options);
      return result;
    } catch (error) {
      if (transaction.state === 'active')
        await transaction.rollback({ timeout: timeoutOr(options.timeout, this.keeper.settings.operationTimeout) });
      throw error;
    }
  }

  /**
   * Waits for unconfirmed sends, then closes. It ends within the timeout whatever the broker does, and never rejects.
   * Sends that are still open then fail with ClosedError, and may have arrived all the same.
   */
  close(options: WaitOptions = {}): Promise<void> {
    return (this.closing ??= this.shutDown(options));
  }

  /** @internal The name of the latest dialect, also during an outage. */
  get latestDialect(): string | undefined {
    return this.keeper.latest?.dialect.name;
  }

  /** @internal Why the broker takes no message at present, if that is so. */
  get blockage(): string | undefined {
    return this.keeper.physical?.dialect.blockage;
  }

  /** @internal Whether it has been up at least once. */
  get hasConnected(): boolean {
    return this.keeper.latest !== undefined;
  }

  /** @internal Resolves once it is connected. */
  async whenUp(options?: WaitOptions): Promise<void> {
    await this.keeper.whenUp(options);
  }

  /** @internal Throws UnsupportedError if the broker has no transactions. */
  async requireTransactions(): Promise<void> {
    const pool = CoordinatorPool.of(await this.keeper.whenUp({ timeout: this.keeper.settings.operationTimeout }));
    pool.release(await pool.acquire({}));
  }

  /** @internal Gives a message that nobody else holds its id and the defaults. */
  withDefaults(message: Message): Message {
    return this.defaults.fill(message);
  }

  /** @internal Starts the time limit of an entry, or starts it anew. */
  watchDeadline(entry: Expiring, duration: number): void {
    this.deadlines.watch(entry, duration);
  }

  /** @internal A shared sender, opened on first use. `key` spares working out the address's own. */
  senderTo(address: NodeAddress, key?: string): Sender {
    return this.senders.get(address, key);
  }

  /** @internal A receiver that attaches in the background. Without an address it reads a temporary queue. */
  createReceiver(address: NodeAddress | undefined, options: ReceiverOptions): Receiver {
    return new Receiver(this.keeper, address, options);
  }

  /**
   * @internal The sender for a reply to an address that a peer chose, which it writes into the message if need be. Nothing
   * is declared for the address, and its failure is its own. `earlier` is the sender of a reply that this one must follow.
   */
  senderForReply(replyTo: string, message: Message, earlier?: Sender): Sender {
    const dialect = this.keeper.latest!.dialect;
    const { address, viaRelay } = dialect.replyRoute(replyTo);
    if (!viaRelay) return this.replySenders.get({ address });
    message.to = address;
    return earlier ?? this.relays.choose();
  }

  private createSender(address: NodeAddress | undefined, options: SenderOptions = {}): Sender {
    const sender = new Sender(this, address, options);
    this.openSenders.add(sender);
    sender.closed.then(() => this.openSenders.delete(sender), ignore);
    return sender;
  }

  /** No caller's timeout ends its attach, which would otherwise outlast the messages that it was for. */
  private createCachedSender(address: NodeAddress): Sender {
    const sender = this.createSender(address);
    sender.isSpare = () => sender.pending === 0;
    return sender;
  }

  private async shutDown({ timeout, signal }: WaitOptions): Promise<void> {
    const timeLeft = budget(timeoutOr(timeout, this.keeper.settings.shutdownTimeout), signal);
    await finishesWithin(Promise.all([...this.openSenders].map((sender) => sender.whenIdle())), timeLeft());
    await this.keeper.stop(timeLeft());
    this.deadlines.stopIdleTimers();
  }
}
