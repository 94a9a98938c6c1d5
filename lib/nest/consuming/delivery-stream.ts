import { Observable, type Subscriber } from 'rxjs';
import {
  ClosedError,
  type Connection,
  type Delivery,
  type LinkState,
  type NodeAddress,
  type Receiver,
} from '../../client/index.js';
import { describeAddress } from '../../client/internal.js';
import { AsyncContext } from '../../timing/async-context.js';
import { onNextTurn, repeatEvery } from '../../timing/clock.js';
import { Fifo } from '../../timing/fifo.js';
import { turns, type TurnTaker } from '../../timing/turns.js';
import { finishesWithin, ignore } from '../../timing/waiting.js';
import { destinationOf } from '../address-book.js';
import { AmqpContext, type Handling } from '../amqp.context.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import { AdaptivePrefetch } from './adaptive-prefetch.js';
import { reportOn, type ConsumerLink } from './consumer-link.js';
import { DeliverySignals } from './delivery-signals.js';
import { noCounts, type Job, type JobOwner } from './job.js';
import type { ObservedLinks } from './observed-links.js';
import { OpenJobs } from './open-jobs.js';
import { Settler } from './settler.js';
import { StallWatch, watchInterval } from './stall-watch.js';
import { deadLetterFor, type Verdict } from './verdict.js';

const DEFAULT_PREFETCH = 100;

/** A message from `client.observe`: its payload, and a context to settle it with. */
export class AmqpDelivery<Data = unknown> extends AmqpContext {
  /** @internal */
  constructor(
    job: Job,
    handling: Handling,
    readonly data: Data,
  ) {
    super(job, handling);
  }
}

/** Options of `client.observe`. */
export interface ObserveOptions {
  /** How many deliveries may be unsettled at once. Default: 100, and more while all are settled before the next come. */
  prefetch?: number;
}

/** What the context of an observed message reaches its link through. */
class ObservedHandling<Data> implements Handling {
  readonly batch = undefined;
  readonly noteError = ignore;
  private ownSignal: AbortSignal | undefined = undefined;

  constructor(
    readonly link: ObservedLink<Data>,
    private readonly job: Job,
  ) {}

  /** Made on first use: most subscribers never ask. */
  get signal(): AbortSignal {
    return (this.ownSignal ??= this.link.signals.create(this.job));
  }

  settle(jobs: readonly Job[], verdict: Verdict): Promise<void> {
    return this.link.settle(jobs, verdict);
  }
}

/** One subscription to `client.observe`, with a link of its own. Its messages are parked until they are settled. */
class ObservedLink<Data> implements ConsumerLink, JobOwner, TurnTaker {
  readonly connection: Connection;
  readonly receiver: Receiver;
  readonly jobs = new OpenJobs(this);
  readonly signals = new DeliverySignals();
  readonly isThrottled = false;
  isStopping = false;
  isInLine = false;
  private readonly settler = new Settler(this);
  private readonly counts = noCounts();
  private readonly arrived = new Fifo<Job>();
  private readonly subscriberContext = new AsyncContext();
  private readonly adaptivePrefetch: AdaptivePrefetch | undefined;
  private readonly stopWatching: () => void;
  /**
   * A delivery limit counts the link's end against all that it holds. So there the window opens only as far as the
   * subscriber shows that it stays, or a run of short subscriptions would dead-letter what none of them has seen.
   */
  private earnedWindow = Infinity;

  constructor(
    readonly runtime: AmqpRuntime,
    readonly address: NodeAddress,
    private readonly prefetch: number | undefined,
    private readonly subscriber: Subscriber<AmqpDelivery<Data>>,
    private readonly links: ObservedLinks,
  ) {
    const watch = new StallWatch(this, []);
    this.connection = runtime.connection;
    this.receiver = this.connection.createReceiver(address, {
      prefetch: prefetch ?? DEFAULT_PREFETCH,
      oversized: 'discard',
      onStateChange: (state) => this.onStateChange(state),
    });
    this.receiver.listen((delivery) => this.onDelivery(delivery));
    this.receiver.onRevoked = (delivery, error) => this.onRevoked(delivery, error);
    const resize = (): void => this.resizeWindow();
    this.adaptivePrefetch = prefetch === undefined ? new AdaptivePrefetch(DEFAULT_PREFETCH, resize) : undefined;
    this.stopWatching = repeatEvery(watchInterval(runtime), () => {
      this.adaptivePrefetch?.onTick();
      this.settler.waitingCopies.look();
      watch.look(this.receiver.state === 'open');
    });
    void this.receiver.closed.then((error) => (error ? subscriber.error(error) : subscriber.complete()));
    links.add(this);
  }

  /** Detaches, and what is unsettled goes back. */
  stop(): void {
    this.receiver.pause();
    this.stopWatching();
    for (const job of this.arrived.takeAll()) job.park();
    // `firstValueFrom` and `take` unsubscribe before the code that awaits them can settle what it was given.
    onNextTurn(() => void this.close());
  }

  windDown(): void {
    this.isStopping = true;
    this.receiver.pause();
    for (const job of this.jobs.all) job.cutWaitShort();
  }

  resizeWindow(): void {
    this.receiver.resizeWindow(Math.min(this.fullWindow, this.earnedWindow) + this.settler.waitingCopies.extraRoom);
  }

  onTransition(job: Job): void {
    this.signals.onTransition(job);
    this.adaptivePrefetch?.setStarved(this.jobs.size === 0);
  }

  takeTurn(): void {
    const job = this.arrived.shift();
    if (this.arrived.length > 0) turns.request(this);
    if (!job || job.loseIfLinkEnded() || job.isOver) return;
    turns.hold(job);
    // Each delivery gets a context of its own within the subscriber's.
    this.subscriberContext.runInAsyncScope(() => new AsyncContext()).runInAsyncScope(() => this.pass(job));
    if (this.earnedWindow !== Infinity && !this.subscriber.closed) this.widenWindow();
  }

  private get fullWindow(): number {
    return this.prefetch ?? this.adaptivePrefetch!.size;
  }

  private widenWindow(): void {
    this.earnedWindow = this.earnedWindow < this.fullWindow ? this.earnedWindow + 2 : Infinity;
    this.resizeWindow();
  }

  private onStateChange(state: LinkState): void {
    if (state === 'recovering') this.onLinkLost(this.receiver.error);
    if (state !== 'open') return;
    this.earnedWindow = this.receiver.sourcePlan!.deliveryLimit === undefined ? Infinity : 1;
    this.resizeWindow();
  }

  private onDelivery(delivery: Delivery): void {
    const job = this.jobs.open(delivery, destinationOf(this.address), this.counts);
    if (this.subscriber.closed) return this.putAside(job);
    this.adaptivePrefetch?.setStarved(false);
    this.adaptivePrefetch?.onArrival(delivery.size);
    this.arrived.push(job);
    turns.request(this);
  }

  private pass(job: Job): void {
    let data: Data;
    try {
      job.essentials = job.delivery.readEssentials();
      data = this.runtime.payloads.read(job.essentials, job.pattern) as Data;
    } catch (error) {
      reportOn(this, job, { error, scope: 'decode', action: 'dead-letter' });
      return this.settler.settle(job, deadLetterFor(error));
    }
    job.park();
    this.subscriber.next(new AmqpDelivery(job, new ObservedHandling(this, job), data));
  }

  /** A lost message comes again, and the hooks are told. A rejection would end the pipeline that waits for it. */
  settle(jobs: readonly Job[], verdict: Verdict): Promise<void> {
    const settled = this.settler.settleByHand(jobs, verdict).catch((error: unknown) => {
      if (jobs[0].state !== 'lost') throw error;
    });
    settled.catch(ignore);
    return settled;
  }

  /** The broker has taken one message back, and another consumer may have it already. */
  private onRevoked(delivery: Delivery, error: unknown): void {
    const job = this.jobs.findRevoked(delivery);
    if (!job) return;
    const controller = this.signals.get(job);
    this.settler.reportLoss(job, error);
    if (job.loseIfLinkEnded()) controller?.abort(error);
  }

  private onLinkLost(reason: unknown): void {
    const controllers = this.signals.takeAll();
    for (const job of this.jobs.all) job.loseIfLinkEnded();
    for (const controller of controllers) controller.abort(reason);
  }

  /** For a message that the subscriber will not get. The transaction that keeps the link open may be waiting for it. */
  private putAside(job: Job): void {
    if (this.isStopping && this.jobs.awaitsCommit && !this.receiver.sourcePlan?.isLog) this.settler.giveBack(job);
    else job.park();
  }

  private async close(): Promise<void> {
    this.windDown();
    const unseen = this.jobs.all.filter((job) => job.state === 'parked' && !job.essentials);
    for (const job of unseen.sort((a, b) => a.delivery.compareArrival(b.delivery))) this.putAside(job);
    await finishesWithin(this.jobs.whenIdle(), { timeout: this.runtime.options.shutdownTimeout });
    this.links.delete(this);
    await this.receiver.close();
    this.onLinkLost(new ClosedError(`The subscription to ${describeAddress(this.address)} has ended`));
  }
}

export function observeDeliveries<Data>(
  runtime: AmqpRuntime,
  address: NodeAddress,
  { prefetch }: ObserveOptions,
  links: ObservedLinks,
): Observable<AmqpDelivery<Data>> {
  return new Observable((subscriber) => {
    const link = new ObservedLink(runtime, address, prefetch, subscriber, links);
    return () => link.stop();
  });
}
