import type { AmqpError } from '../codec/errors.js';
import type { Message } from '../codec/message.js';
import type { EngineCounters } from '../engine/engine.js';
import type { Open } from '../frames/performatives.js';
import { toNodeAddress, type Address, type NodeAddress } from './address.js';
import { ConnectionKeeper } from './connection-keeper.js';
import { Deadlines } from './deadlines.js';
import { MessageDefaults } from './message-defaults.js';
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
} from './option-rules.js';
import { resolveOptions, type ConnectionState, type ConnectOptions, type Settings } from './options.js';
import type { SendObserver, SendOptions } from './pending-send.js';
import { Receiver, type ReceiverOptions } from './receiver.js';
import { SenderCache } from './sender-cache.js';
import { Sender, type SenderOptions } from './sender.js';
import { Transaction } from './transaction.js';
import { budget, finishesWithin, ignore, type WaitOptions } from './waiting.js';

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

/** Connects to a broker. An unreachable one is tried for as long as `errorPolicy.startupTimeout` says. */
export async function connect(options: ConnectOptions): Promise<Connection> {
  const connection = new Connection(resolveOptions(options));
  try {
    await connection.keeper.whenUp({ signal: options.signal });
    return connection;
  } catch (error) {
    await connection.close({ timeout: 0 });
    throw error;
  }
}

/** A connection that comes back after a loss, with its senders and receivers. */
export class Connection {
  /** @internal */
  readonly keeper: ConnectionKeeper;
  /** @internal */
  readonly deadlines = new Deadlines();
  /** @internal */
  readonly defaults: MessageDefaults;
  /** @internal Senders for those who send by address rather than keep one. */
  readonly senders = new SenderCache(2000, (address) => this.createSender(address));
  /** Reply addresses come from peers, so few are kept. */
  private readonly replySenders = new SenderCache(32, (address) => this.createSender(address));
  private relay: Sender | undefined = undefined;
  private readonly openSenders = new Set<Sender>();
  private closing: Promise<void> | undefined = undefined;

  /** @internal */
  constructor(settings: Settings) {
    this.keeper = new ConnectionKeeper(settings);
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
    return this.keeper.wire?.engine.connection.remote;
  }

  /** The name of the dialect in use, while connected. */
  get dialect(): string | undefined {
    return this.keeper.wire?.dialect.name;
  }

  /** The traffic since the latest connect, while connected. */
  get counters(): EngineCounters | undefined {
    return this.keeper.wire?.engine.counters;
  }

  /** Opens a sender. With `null` it is anonymous, and each message's `to` says where it goes. */
  async openSender(address: Address | null, options: SenderOptions = {}): Promise<Sender> {
    checkOptions(options, SENDER_RULES, 'The sender options');
    return this.createSender(address === null ? undefined : toNodeAddress(address), options).opened(options);
  }

  /** Opens a receiver. With `{ dynamic: true }` it reads a temporary queue, whose name is then its `address`. */
  async openReceiver(address: Address | { dynamic: true }, options: ReceiverOptions = {}): Promise<Receiver> {
    checkOptions(options, RECEIVER_RULES, 'The receiver options');
    const isDynamic = (address as { dynamic?: boolean } | undefined)?.dynamic === true;
    return new Receiver(this.keeper, isDynamic ? undefined : toNodeAddress(address), options).opened(options);
  }

  /** Begins a transaction. End it with `commit` or `rollback`. */
  beginTransaction(options: WaitOptions = {}): Promise<Transaction> {
    return Transaction.begin(this.keeper, options);
  }

  /** Runs `work` in a transaction: commits when it returns, rolls back when it throws, and waits for either. */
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
        await transaction.rollback({ timeout: options.timeout ?? this.keeper.settings.operationTimeout });
      throw error;
    }
  }

  /** Waits for unconfirmed sends, then closes. It ends within the timeout whatever the broker does, and never rejects. */
  close(options: WaitOptions = {}): Promise<void> {
    return (this.closing ??= this.shutDown(options));
  }

  /** @internal Sends to an address that a peer chose. Nothing is declared for it, and its failure is its own. */
  reply(replyTo: string, message: Message, observer: SendObserver, options?: SendOptions): void {
    const dialect = this.keeper.latest!.dialect;
    const { address, viaRelay } = dialect.replyRoute(replyTo);
    if (!viaRelay) return void this.replySenders.get({ address }).dispatch(message, observer, options);
    if (!this.relay || this.relay.state === 'failed') {
      this.relay = this.createSender(undefined, { target: dialect.replyRelayTarget });
    }
    message.to = address;
    this.relay.dispatch(message, observer, options);
  }

  private createSender(address: NodeAddress | undefined, options: SenderOptions = {}): Sender {
    const sender = new Sender(this, address, options);
    this.openSenders.add(sender);
    sender.closed.then(() => this.openSenders.delete(sender), ignore);
    return sender;
  }

  private async shutDown({ timeout = this.keeper.settings.shutdownTimeout, signal }: WaitOptions): Promise<void> {
    const timeLeft = budget(timeout, signal);
    await finishesWithin(Promise.all([...this.openSenders].map((sender) => sender.whenIdle())), timeLeft());
    await this.keeper.stop(timeLeft());
  }
}
