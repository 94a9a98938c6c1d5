import { RequestContextHost } from '@nestjs/microservices/context/request-context-host.js';
import { cleanContext, inCleanContext } from '../../timing/async-context.js';
import { startTimer, stopTimer, type Timer } from '../../timing/clock.js';
import { turns } from '../../timing/turns.js';
import { currentTransaction } from '../transactions/current-transaction.js';
import type { TransactionScope } from '../transactions/transaction-scope.js';
import { isAnsweredBy } from './answering.js';
import { conclude } from './conclusion.js';
import type { HandlingLink } from './consumer-link.js';
import type { Handler } from './handler.js';
import { Invocation } from './invocation.js';
import type { Job } from './job.js';
import { Reply } from './reply.js';
import type { Route } from './route.js';

function runPlainly(attempt: Attempt): void {
  attempt.invocations[0].start(attempt.jobs[0].takePayload(), undefined, attempt, false);
}

/** One try of a pattern's handlers at a message or a batch. It takes up one place of the concurrency until they end. */
export class Attempt {
  readonly invocations: Invocation[];
  /** When the stall watch first saw it. */
  watchedSince: number | undefined = undefined;
  rosterIndex = -1;
  /** The failures in it that the breaker puts down to an outage, and which so spend no attempt. */
  excused: readonly Invocation[] | undefined = undefined;
  private graceTimer: Timer | undefined = undefined;
  /** Gives several handlers of one event one request scope. */
  private host: object | undefined = undefined;

  constructor(
    readonly route: Route,
    readonly link: HandlingLink,
    readonly jobs: readonly Job[],
    /** Its place in the order in which its pattern's attempts began. */
    readonly sequence: number,
  ) {
    const job = jobs[0];
    for (const each of jobs) each.run(this);
    const handlers = job.unfinished?.handlers ?? route.handlers;
    this.invocations = handlers.length === 1 ? [this.prepare(job, handlers[0])] : this.prepareEach(job, handlers);
  }

  /** Whether it is among the scheduler's running attempts. */
  get hasPlace(): boolean {
    return this.rosterIndex >= 0;
  }

  start(): void {
    this.link.jobs.beginWork();
    if (this.route.isPlain && this.jobs[0].hasPayload) cleanContext().runInAsyncScope(runPlainly, undefined, this);
    else void inCleanContext(() => this.runInFull());
  }

  /** Tells the handlers that the link is gone. If they go on for longer than `grace`, the new link does without them. */
  onLinkLost(reason: unknown, grace: number): void {
    if (this.hasPlace) this.graceTimer ??= startTimer(grace, () => this.endGrace(reason)).unref();
    if (this.isSuperseded) for (const invocation of this.invocations) invocation.abort(reason);
  }

  /** Tells the handlers that nobody waits for them any longer. */
  stop(reason: unknown): void {
    for (const invocation of this.invocations) invocation.stop(reason);
    this.abandon();
  }

  /** Whether the end of its link means a redelivery. It does not for messages that were settled by hand before. */
  private get isSuperseded(): boolean {
    return this.jobs.some(({ delivery }) => !delivery.isSettled);
  }

  private prepareEach(job: Job, handlers: readonly Handler[]): Invocation[] {
    return handlers.map((handler) => this.prepare(job, handler));
  }

  private prepare(job: Job, handler: Handler): Invocation {
    const { route, link } = this;
    const batch = route.flow.batch && this.jobs;
    if (handler !== route.handlers[0] || !isAnsweredBy(route, job))
      return new Invocation(link, job, batch, handler, undefined);
    job.reply = new Reply(link, job, handler.transactional ? 'held' : route.isPlain ? 'at-once' : 'streamed');
    return new Invocation(link, job, batch, handler, job.reply);
  }

  /** The general form of `runPlainly`, which spends promises that a plain handler does not need. */
  private async runInFull(): Promise<void> {
    await Promise.all(this.invocations.map((invocation) => inCleanContext(() => this.invoke(invocation))));
    this.onEnded();
  }

  private async invoke(invocation: Invocation): Promise<void> {
    let scope: TransactionScope | undefined;
    try {
      const data = await this.payloadFor(invocation);
      if (this.invocations.length > 1)
        this.host ??= RequestContextHost.create(this.route.pattern, data, invocation.context);
      const call = (): Promise<void> => {
        if (invocation.handler.transactional) scope = currentTransaction();
        return new Promise((onEnded) => invocation.start(data, this.host, { onEnded }, true));
      };
      await this.route.wrap(invocation, call);
    } catch (error) {
      invocation.failWith(error);
    }
    scope?.onOver(!invocation.failed);
  }

  /** Each handler gets a payload of its own, since an earlier attempt or a sibling may have changed theirs. */
  private async payloadFor({ batch }: Invocation): Promise<unknown> {
    const isAtHand = this.jobs.every((job) => job.hasPayload);
    const payloads = this.jobs.map((job) => (job.hasPayload ? job.takePayload() : this.link.intake.readAgain(job)));
    if (isAtHand) return batch ? payloads : payloads[0];
    const read = await Promise.all(payloads);
    await turns.wait();
    return batch ? read : read[0];
  }

  /** Called when all its handlers have ended, and their transaction too. */
  onEnded(): void {
    if (!this.hasPlace) this.onEndedLate();
    this.excused = this.route.breaker?.judge(this);
    for (const job of this.jobs) conclude(this, job);
    this.freePlace();
  }

  /** An event handler runs to its end. A request is answered by its next delivery, so its Observable is stopped. */
  private endGrace(reason: unknown): void {
    // A commit ends by its own timeouts, and may still take effect, so the next of its key has to wait for it.
    if (this.jobs.some(({ state }) => state === 'committing')) return;
    for (const invocation of this.invocations)
      if (!invocation.handler.isEvent && this.isSuperseded) invocation.stop(reason);
    if (this.hasPlace) this.leaveToShutdown();
    this.abandon();
  }

  /** Work on a message that was settled by hand is not done by a redelivery, so shutdown still waits for it. */
  private leaveToShutdown(): void {
    const isAwaited = !this.isSuperseded;
    if (isAwaited) this.link.jobs.beginWork();
    if (isAwaited || this.invocations.some(({ isSubscribed }) => isSubscribed))
      this.route.abandoned.set(this, { isAwaited });
  }

  private onEndedLate(): void {
    if (this.route.abandoned.get(this)?.isAwaited) this.link.jobs.endWork();
    this.route.abandoned.delete(this);
  }

  private abandon(): void {
    for (const invocation of this.invocations) invocation.onAbandoned?.();
    for (const job of this.jobs) if (job.delivery.isLost) job.lose();
    this.freePlace();
  }

  private freePlace(): void {
    if (!this.hasPlace) return;
    if (this.graceTimer) stopTimer(this.graceTimer);
    this.link.jobs.endWork();
    this.route.scheduler.onAttemptEnded(this);
  }
}
