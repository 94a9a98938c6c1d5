import { isDeepStrictEqual } from 'node:util';
import {
  ClosedError,
  ConfigurationError,
  type Connection,
  type Delivery,
  type LinkState,
  type NodeAddress,
  type Receiver,
} from '../../client/index.js';
import { describeAddress } from '../../client/internal.js';
import type { AmqpError } from '../../codec/errors.js';
import { quoted, tryReading } from '../../codec/printable.js';
import { now } from '../../timing/clock.js';
import { finishesWithin, type WaitOptions } from '../../timing/waiting.js';
import { mergeAll } from '../address-book.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import { ConsumerStalledError } from '../errors/outcome.errors.js';
import type { Attempt } from './attempt.js';
import type { HandlingLink } from './consumer-link.js';
import type { DeadLetterPolicy } from './dead-lettering.js';
import { Intake, type Normalize } from './intake.js';
import { noCounts, type Job, type JobOwner, type JobState } from './job.js';
import { OpenJobs } from './open-jobs.js';
import { Quarantine } from './quarantine.js';
import { Retake } from './retake.js';
import type { Route } from './route.js';
import { Settler } from './settler.js';
import { StallWatch } from './stall-watch.js';

/** How long a pause lasts before what waits is given back. A shorter one would only send messages round. */
const LONG_PAUSE = 1000;
/** How long a handler whose link is lost keeps its place and its key, so that it does not run beside its redelivery. */
const LOST_LINK_GRACE = 5000;
/** Credit is counted in serial numbers (AMQP 1.0, 2.6.7), so more would wrap round. */
const MAX_WINDOW = 0x7fffffff;

export interface ConsumerEvents {
  /** Its link has changed its state, or it has stalled or recovered. */
  onChange(consumer: Consumer): void;
  normalize: Normalize;
}

/** `ready` is attached and without credit, until the application has started. */
type Phase = 'ready' | 'started' | 'stopping';

/** One link and the patterns that share it: starting, pausing, losing the link, and stopping. */
export class Consumer implements HandlingLink, JobOwner {
  readonly jobs = new OpenJobs(this);
  readonly settler = new Settler(this);
  readonly intake: Intake;
  readonly address: NodeAddress;
  readonly hasEnvelope: boolean;
  readonly deadLetterPolicy: DeadLetterPolicy | undefined;
  /** Both are set by `attach`. */
  connection!: Connection;
  receiver!: Receiver;
  /** What would have failed the start, had it been known by then. `giveUp` writes it. */
  failure: Error | undefined = undefined;
  /** A check of the start that has not been made yet, and that each new link so has to get. */
  putOffCheck: (() => void) | undefined = undefined;
  private readonly isOrdered: boolean;
  private readonly isRateLimited: boolean;
  private readonly quarantine: Quarantine;
  private readonly retake: Retake | undefined;
  private readonly watch: StallWatch;
  private readonly unroutedCounts = noCounts();
  private phase: Phase = 'ready';
  private isConnectionClosing = false;
  private pausedAt: number | undefined = undefined;
  /** The start of the latest pause for which it has detached its link, to free what the broker keeps with that. */
  private detachedFor: number | undefined = undefined;

  /** Throws if the routes cannot share a link. */
  constructor(
    readonly runtime: AmqpRuntime,
    readonly routes: readonly Route[],
    private readonly events: ConsumerEvents,
  ) {
    checkSharing(routes);
    this.address = mergeAll(routes.map(({ place }) => place.address));
    this.hasEnvelope = routes[0].place.hasEnvelope;
    this.deadLetterPolicy = commonDeadLetterPolicy(routes);
    this.isOrdered = routes.some(({ flow }) => flow.orderBy);
    this.isRateLimited = routes.some(({ rateLimit }) => rateLimit);
    this.intake = new Intake(this, routes, events.normalize);
    this.quarantine = new Quarantine(this, this.isOrdered);
    this.retake = this.isOrdered ? new Retake() : undefined;
    this.watch = new StallWatch(this, routes, this.intake);
    for (const route of routes) route.link = this;
  }

  get state(): LinkState {
    return this.failure && this.receiver.state !== 'closed' ? 'failed' : this.receiver.state;
  }

  get isStopping(): boolean {
    return this.phase === 'stopping';
  }

  get isPaused(): boolean {
    return this.pausedAt !== undefined;
  }

  get isStalled(): boolean {
    return this.watch.stalls.size > 0;
  }

  get isThrottled(): boolean {
    return this.isRateLimited && this.jobs.size < this.window;
  }

  resizeWindow(): void {
    const wanted = this.isRateLimited
      ? this.routes.reduce((sum, route) => sum + route.demand, this.jobs.size)
      : Infinity;
    const window = Math.min(this.window, wanted, this.quarantine.limit);
    this.receiver.resizeWindow(this.retake?.widen(window) ?? window);
  }

  stallOf(pattern: string): ConsumerStalledError | undefined {
    return this.watch.stalls.get(pattern);
  }

  /**
   * Attaches its link: at the start, and again when the application has closed the connection and opened another.
   * `predecessor` had its address before the server started anew. A log is read on from where that one stopped.
   */
  async attach(connection: Connection, predecessor?: Consumer): Promise<void> {
    const previous = this.receiver as Receiver | undefined;
    const latest = previous ?? predecessor?.receiver;
    this.isConnectionClosing = false;
    const receiver = connection.createReceiver(this.address, {
      prefetch: this.window,
      paused: !this.isTaking,
      stream: this.routes[0].flow.stream,
      oversized: 'discard',
      onStateChange: (state) => receiver === this.receiver && this.onStateChange(state),
    });
    if (latest) receiver.continueFrom(latest);
    this.connection = connection;
    this.receiver = receiver;
    receiver.listen((delivery) => this.onDelivery(delivery));
    receiver.onRevoked = (delivery, error) => this.onRevoked(delivery, error);
    this.runtime.consumerLinks.set(receiver, this.patterns);
    if (previous) this.applyFlow();
    this.putOffCheck?.();
    // Only start-up has a caller to fail. A later link is tried for as long as the error policy allows, as a lost one is.
    if (await receiver.openedUnlessBlocked(previous ? Infinity : undefined)) return;
    // The other consumers must start all the same, since they are what frees the broker.
    const error = new ConsumerStalledError(`${quoted(this.patterns)} starts later: ${receiver.blockage}`);
    this.runtime.reporter.report({ error, scope: 'link', action: 'none', pattern: this.patterns });
  }

  get patterns(): string {
    return this.routes.map(({ pattern }) => pattern).join(', ');
  }

  start(): void {
    if (this.phase === 'ready') this.phase = 'started';
    this.applyFlow();
  }

  /** Running handlers finish, and what waits stays here for now. */
  pause(): void {
    this.pausedAt ??= now();
    this.applyFlow();
  }

  resume(): void {
    if (!this.failure) this.pausedAt = undefined;
    this.applyFlow();
  }

  /** Pauses it for good, and says so. */
  giveUp(error: Error): void {
    if (this.failure) return;
    this.failure = error;
    this.pause();
    this.runtime.reporter.report({ error, scope: 'link', action: 'give-up', pattern: this.patterns });
    this.events.onChange(this);
  }

  /** The client has closed the connection, which stays up for its last sends. A handler that began now could not emit. */
  onConnectionClosing(): void {
    this.isConnectionClosing = true;
    this.applyFlow();
  }

  /** Lets running handlers finish as long as allowed, then gives back the rest. */
  async stop(timeLeft: () => WaitOptions): Promise<void> {
    this.phase = 'stopping';
    this.applyFlow();
    for (const job of this.idleJobs) this.putAside(job);
    for (const job of this.jobs.all) if (job.state === 'settling') job.cutWaitShort();
    await finishesWithin(this.jobs.whenIdle(), timeLeft());
    await this.receiver.close(timeLeft());
    const reason = new ClosedError('The application is shutting down');
    this.onLinkLost(reason);
    for (const route of this.routes) route.stop(reason);
  }

  /** Called now and then, for what depends on time having passed. */
  onTick(): void {
    for (const { adaptivePrefetch } of this.routes) adaptivePrefetch?.onTick();
    this.settler.waitingCopies.look();
    if (this.pausedAt !== undefined && now() - this.pausedAt >= LONG_PAUSE) this.giveBackWhatIsSafe();
    if (this.watch.look(this.isTaking && this.receiver.state === 'open')) this.events.onChange(this);
  }

  onTransition(job: Job, from: JobState): void {
    const { state, route } = job;
    if (from === 'received') route?.adaptivePrefetch?.onArrival(job.delivery.size);
    if (state === 'waiting') route!.scheduler.onWaiting(job, from);
    else if (job.isFinished) route?.scheduler.onFinished(job);
    if (job.isSuspect) this.quarantine.onTransition(job);
    if (this.isRateLimited) this.resizeWindow();
  }

  private get isTaking(): boolean {
    return this.phase === 'started' && !this.isPaused && !this.isConnectionClosing;
  }

  private get window(): number {
    const wanted = this.routes.reduce((sum, route) => sum + route.window, this.settler.waitingCopies.extraRoom);
    return Math.min(wanted, MAX_WINDOW);
  }

  private get attempts(): Attempt[] {
    return this.routes.flatMap(({ scheduler }) => scheduler.attempts.all);
  }

  /** In the order they came, which some brokers then keep. */
  private get idleJobs(): Job[] {
    return this.jobs.all.filter((job) => job.isIdle).sort((a, b) => a.delivery.compareArrival(b.delivery));
  }

  private applyFlow(): void {
    const action = this.isTaking ? 'resume' : 'pause';
    (this.receiver as Receiver | undefined)?.[action]();
    for (const { scheduler } of this.routes) scheduler[action]();
  }

  private onDelivery(delivery: Delivery): void {
    const job = this.jobs.open(delivery, this.routes[0].pattern, this.unroutedCounts);
    if (this.isStopping) this.putAside(job);
    else if (delivery.isStreamed) this.takeStreamed(job);
    else this.quarantine.take(job);
    if (this.retake?.endsWith(delivery)) this.resizeWindow();
  }

  private takeStreamed(job: Job): void {
    for (const { streamAttempts } of this.routes) streamAttempts.onArrival(job.delivery);
    if (!this.settler.takeIfCondemned(job)) this.quarantine.take(job);
  }

  /** The broker has taken one message back. One that still waits is not run, since another consumer may have it. */
  private onRevoked(delivery: Delivery, error: AmqpError): void {
    const job = this.jobs.findRevoked(delivery, () => this.prune());
    if (!job) return;
    this.settler.reportLoss(job, error);
    if (job.loseIfLinkEnded()) job.latestAttempt?.onLinkLost(error, this.lostLinkGrace);
  }

  private get lostLinkGrace(): number {
    return Math.min(LOST_LINK_GRACE, this.runtime.stallTimeout);
  }

  private onStateChange(state: LinkState): void {
    if (state === 'open') this.quarantine.onAttached();
    else if (!this.isStopping) this.onLinkLost(this.receiver.error ?? new ClosedError('The connection was closed'));
    else if (state !== 'closed') this.onLinkLost(this.receiver.error);
    if (state === 'closed' && !this.isStopping) this.reportClosedUnderfoot();
    this.events.onChange(this);
  }

  private onLinkLost(reason: unknown): void {
    const grace = this.lostLinkGrace;
    this.quarantine.onLinkLost();
    this.retake?.onLinkLost(this.jobs.all, this.receiver.sourcePlan);
    for (const job of this.jobs.all) if (job.loseIfLinkEnded()) job.latestAttempt?.onLinkLost(reason, grace);
    for (const attempt of this.attempts) attempt.onLinkLost(reason, grace);
    for (const { scheduler } of this.routes) scheduler.keys.onLinkLost();
    this.prune();
    this.watch.look(false);
  }

  private reportClosedUnderfoot(): void {
    const pattern = this.patterns;
    const error = new ConsumerStalledError(
      `${quoted(pattern)} takes no more messages: the connection that it shares with the client was closed. client.connect() opens it again`,
    );
    this.runtime.reporter.report({ error, scope: 'link', action: 'none', pattern });
  }

  /** At shutdown, a message that cannot be given back now returns with the link's end. */
  private putAside(job: Job): void {
    if (this.keepsItsPlace(job)) job.park();
    else this.settler.giveBack(job);
  }

  /** Forgets the jobs that have stopped waiting. Under a rate limit they had counted against the window. */
  private prune(): void {
    this.intake.prune();
    for (const { scheduler } of this.routes) scheduler.prune();
    if (this.isRateLimited) this.resizeWindow();
  }

  private giveBackWhatIsSafe(): void {
    const { countsReleases, deliveryLimit = Infinity } = this.receiver.sourcePlan ?? {};
    // Where releases count, only a first delivery is given back. However often it pauses, a message so loses one at most.
    const canAffordRelease = ({ delivery }: Job): boolean =>
      !countsReleases || (deliveryLimit > 2 && tryReading(() => delivery.readHeader().firstAcquirer) === true);
    // One that has run stays, or it would forget its attempts and which of its handlers have succeeded.
    const safe = this.idleJobs.filter((job) => !job.latestAttempt && !this.keepsItsPlace(job) && canAffordRelease(job));
    for (const job of safe) this.settler.giveBack(job);
    if (safe.length > 0) this.prune();
    if (!this.receiver.sourcePlan?.keepsReleased || this.detachedFor === this.pausedAt) return;
    // A detach takes all messages with it, and costs a handler its place and its key, also one that has settled by hand.
    if (this.jobs.size > 0 || this.attempts.length > 0) return;
    this.detachedFor = this.pausedAt;
    this.receiver.reattach();
  }

  /** Given back, a message of a log would be skipped, and one with a key could overtake or be overtaken. */
  private keepsItsPlace(job: Job): boolean {
    const mayHaveKey = job.state === 'received' ? this.isOrdered : job.key !== undefined;
    return mayHaveKey || this.receiver.sourcePlan?.isLog === true;
  }
}

function commonDeadLetterPolicy(routes: readonly Route[]): DeadLetterPolicy | undefined {
  const first = routes[0].deadLetterPolicy;
  return routes.every(({ deadLetterPolicy }) => isDeepStrictEqual(deadLetterPolicy, first)) ? first : undefined;
}

function checkSharing(routes: readonly Route[]): void {
  const [first, ...others] = routes;
  for (const { place, flow, pattern } of others) {
    const differs =
      place.hasEnvelope !== first.place.hasEnvelope || place.address.selector !== first.place.address.selector;
    if (!differs && !flow.stream === !first.flow.stream) continue;
    const names = `${quoted(first.pattern)} and ${quoted(pattern)}`;
    throw new ConfigurationError(
      `${names} share ${describeAddress(place.address)}, so they need the same selector, envelope and stream option`,
    );
  }
}
