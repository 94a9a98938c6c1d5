import type { AmqpError } from '../codec/errors.js';
import type { NodeAddress } from './address.js';
import type { Connection } from './connection.js';
import type { Delivery } from './receiving/delivery.js';
import { PassedOver } from './receiving/passed-over.js';
import type { ReceiverOptions } from './receiving/receiver-options.js';
import type { Receiver } from './receiving/receiver.js';

const DEFAULT_WAIT = 1000;
const FIRST_ROUND = 8;
const MAX_ROUND = 256;
const ROUND_BYTES = 8 * 1024 * 1024;
const TAKING: ReceiverOptions = { prefetch: 0, oversized: 'discard' };
/** A link with this mode leaves the messages for other links (AMQP 1.0, 3.5.2). */
const BROWSING: ReceiverOptions = { ...TAKING, source: { distributionMode: 'copy' } };

export interface WalkOptions {
  /** Promises that no visit settles anything, so that the queue is browsed where the broker can do that. */
  onlyLooks?: boolean;
  /** Milliseconds without a message that end the walk. Default: none if the broker can tell the end, else 1,000. */
  wait?: number;
  signal?: AbortSignal;
}

export interface Visitor {
  /** How many more messages it may want. 0 ends the walk. */
  wanted(): number;
  /** The visits of a round begin in the queue's order and run together. A message left unsettled stays in the queue. */
  visit(delivery: Delivery): Promise<void> | void;
}

/** Goes through a queue once, in rounds whose size bounds the memory that it takes. */
export class QueueWalk {
  private readonly passedOver = new PassedOver();
  private roundSize = FIRST_ROUND;
  private isAtEnd = false;
  /** What ended its link. Another link would begin at the head of the queue again. */
  private loss: AmqpError | undefined = undefined;
  private receiver!: Receiver;

  private constructor(
    private readonly connection: Connection,
    private readonly queue: NodeAddress,
    private readonly options: WalkOptions,
  ) {}

  /** Attaches to the queue, and takes nothing yet. Throws what `openReceiver` throws. */
  static async open(connection: Connection, queue: NodeAddress, options: WalkOptions): Promise<QueueWalk> {
    const { signal, onlyLooks } = options;
    const { dialect } = await connection.keeper.whenUp({
      timeout: connection.keeper.settings.operationTimeout,
      signal,
    });
    const walk = new QueueWalk(connection, queue, options);
    walk.receiver = await connection.openReceiver(queue, {
      ...(onlyLooks && dialect.features.browsing ? BROWSING : TAKING),
      signal,
      onStateChange: () => {
        walk.loss ??= walk.receiver?.error;
        if (walk.loss) walk.receiver.pause();
      },
    });
    return walk;
  }

  /** The queue's delivery limit, if a message that stays in the queue is brought closer to it. */
  get limitAtStake(): { count: number; isDefault: boolean } | undefined {
    const { countsReleases, deliveryLimit, isLimitDefault = false } = this.receiver.sourcePlan!;
    if (!countsReleases || deliveryLimit === undefined || this.isBrowsing) return undefined;
    return { count: deliveryLimit, isDefault: isLimitDefault };
  }

  /** Whether a message that reaches that limit is sure to be kept in another queue. */
  get keepsWhatReachesLimit(): boolean {
    return this.receiver.sourcePlan!.holdsUnroutable === true;
  }

  get isLog(): boolean {
    return this.receiver.sourcePlan!.isLog === true;
  }

  /** Throws what a visit throws, once its round has ended, and the error of a link that is lost. */
  async run(visitor: Visitor): Promise<void> {
    while (!this.isAtEnd && visitor.wanted() > 0) {
      const round = await this.receiveRound(Math.min(this.roundSize, visitor.wanted()));
      const visits = await Promise.allSettled(round.map(async (delivery) => visitor.visit(delivery)));
      for (const delivery of round) if (!delivery.isSettled && !delivery.isLost) await this.leave(delivery);
      for (const visit of visits) if (visit.status === 'rejected') throw visit.reason;
    }
  }

  /** Where released messages lose their place, the order holds only if all of them go round. */
  async keepOrder(): Promise<void> {
    if (!this.receiver.sourcePlan!.reordersReleased || this.passedOver.count === 0) return;
    await this.run({ wanted: () => Infinity, visit: () => {} });
  }

  /** Whether the broker has kept messages back although the walk came to an end, or `undefined` if nothing can tell. */
  async isCutShort(): Promise<boolean | undefined> {
    const { features } = this.receiver.broker;
    if (!this.isAtEnd || (!this.isBrowsing && this.passedOver.count === 0)) return false;
    if (features.showsOnlyPagedIn) return undefined;
    if (this.isBrowsing || !features.browsing) return false;
    // Artemis reads no more from its page files while much is unsettled. A browser gets what lies behind that.
    const browser = await this.connection.openReceiver(this.queue, BROWSING);
    browser.addCredit(1);
    const next = await browser.receive({ timeout: this.options.wait ?? DEFAULT_WAIT });
    await browser.close();
    return next !== undefined;
  }

  /** Gives back what was passed over. It never rejects. */
  async close(): Promise<void> {
    this.receiver.pause();
    // Where both count alike, the detach does it: for a release, RabbitMQ 4.0 writes each message anew, for minutes.
    if (!this.receiver.sourcePlan!.countsReleases) await this.passedOver.release();
    await this.receiver.close();
  }

  private get isBrowsing(): boolean {
    const { broker, remote } = this.receiver;
    return Boolean(this.options.onlyLooks && broker.features.browsing && remote?.source?.distributionMode === 'copy');
  }

  /** A browser's accept removes nothing. Artemis keeps what it leaves unsettled in memory, and ActiveMQ resends a release. */
  private leave(delivery: Delivery): Promise<void> | void {
    return this.isBrowsing ? delivery.accept() : this.passedOver.add(delivery);
  }

  private async receiveRound(size: number): Promise<Delivery[]> {
    const { receiver, loss } = this;
    const { wait, signal } = this.options;
    const { features } = receiver.broker;
    if (loss) throw loss;
    receiver.addCredit(Math.max(0, size - receiver.credit - receiver.queued));
    const asksAtOnce = wait === undefined && features.drainsToTheEnd === true;
    const first = asksAtOnce ? undefined : await receiver.receive({ timeout: wait ?? DEFAULT_WAIT, signal });
    // A broker that is slow or gone is silent too. Only one that has nothing to send answers a drain with nothing.
    if (!first && features.drain) await receiver.drain({ signal });
    if (this.loss) throw this.loss;
    const round = first ? [first] : [];
    for (let next; round.length < size && (next = receiver.tryReceive());) round.push(next);
    this.isAtEnd = round.length < (asksAtOnce ? size : 1);
    const largest = Math.max(1, ...round.map(({ incoming }) => incoming.size));
    this.roundSize = Math.max(1, Math.min(2 * this.roundSize, MAX_ROUND, Math.floor(ROUND_BYTES / largest)));
    return round;
  }
}
