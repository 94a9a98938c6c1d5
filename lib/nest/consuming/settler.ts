import {
  DeliveryLostError,
  MessageAlreadySettledError,
  UnsupportedError,
  type Connection,
  type NodeAddress,
  type Outcome,
  type Receiver,
} from '../../client/index.js';
import {
  ACCEPTED,
  backoff,
  copyOf,
  deadLetterCopy,
  DeadLetterProperty,
  RELEASED,
  toNodeAddress,
} from '../../client/internal.js';
import { EncodeError, type ErrorCondition } from '../../codec/errors.js';
import { quoted } from '../../codec/printable.js';
import { MAX_DELAY } from '../../timing/clock.js';
import { Roster } from '../../timing/roster.js';
import { deferred, ignore, type Deferred } from '../../timing/waiting.js';
import type { DeadLetterOption } from '../amqp.options.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import type { ErrorReport } from '../errors/error-reporter.js';
import type { Job } from './job.js';
import { ReturnPacer } from './return-pacer.js';
import type { Verdict } from './verdict.js';

type DeadLetterPolicy = 'auto' | 'broker' | NodeAddress;

export function toDeadLetterPolicy(option: DeadLetterOption = 'auto'): DeadLetterPolicy {
  return option === 'auto' || option === 'broker' ? (option as 'auto' | 'broker') : toNodeAddress(option, 'deadLetter');
}

/** Carries out the verdicts on the messages of one link, each exactly once, and knows which are still open. */
export class Settler {
  isStopping = false;
  isPaused = false;
  /** Set by its owner, before the first message. */
  receiver!: Receiver;
  /** The policies of the patterns that have their own. */
  readonly policies = new Map<string, DeadLetterPolicy>();
  private readonly open = new Roster<Job>();
  private readonly withUser = new Set<Job>();
  private readonly pacer = new ReturnPacer();
  private readonly policy: DeadLetterPolicy;
  private onChange: Deferred<void> | undefined = undefined;

  constructor(
    private readonly runtime: AmqpRuntime,
    private readonly connection: Connection,
  ) {
    this.policy = toDeadLetterPolicy(runtime.options.deadLetter);
  }

  get dialectName(): string {
    return this.receiver.broker.name;
  }

  private get jobs(): Job[] {
    return this.open.all;
  }

  /** How many of a pattern's messages wait for an attempt. */
  waitingFor(pattern: string): number {
    return this.jobs.filter((job) => job.isWaiting && job.pattern === pattern).length;
  }

  track(job: Job): void {
    this.open.add(job);
  }

  report(job: Job, report: Pick<ErrorReport, 'error' | 'scope' | 'action' | 'retryIn'>, isExpected = false): void {
    this.runtime.reporter.report(
      { ...report, pattern: job.pattern, message: job.readableMessage, attempt: job.attempt },
      isExpected,
    );
  }

  /** The transport's own settlement. Failures go to the hooks. A job that has a verdict keeps it. */
  settle(job: Job, verdict: Verdict): void {
    if (!job.isDecided) this.begin(job, verdict)?.catch(ignore);
  }

  /** A handler's settlement. Its promise also tells of a failure, and may be ignored. */
  settleByHand(jobs: readonly Job[], verdict: Verdict): Promise<void> {
    const [{ isDecided, pattern }] = jobs;
    if (isDecided) throw new MessageAlreadySettledError(`A message of ${quoted(pattern)} was settled twice`);
    const done = Promise.all(jobs.map((job) => this.begin(job, verdict) ?? Promise.resolve())).then(ignore);
    done.catch(ignore);
    return done;
  }

  /** Gives back a message that no handler has failed on, so without a pause. */
  giveBack(job: Job): void {
    if (job.isDecided) return;
    job.isDecided = true;
    if (!job.delivery.isLost) job.counts.released++;
    job.delivery.release().catch(ignore);
    job.hurry?.();
    this.forget(job);
  }

  /** Gives back every message that waits for an attempt, in the order they came. */
  giveBackWaiting(): void {
    const waiting = this.jobs.filter((job) => job.isWaiting);
    for (const job of waiting.sort((a, b) => a.delivery.compareArrival(b.delivery))) this.giveBack(job);
  }

  /** Takes no more time over anything but running handlers. */
  stop(): void {
    this.isStopping = true;
    this.giveBackWaiting();
    for (const job of this.jobs) if (job.isSettling) job.hurry?.();
  }

  /** Tells all handlers that their messages are no longer theirs to settle. */
  abortAll(reason: unknown): void {
    this.giveBackWaiting();
    for (const job of this.jobs) {
      job.active?.abort(reason);
      job.active?.stopStream();
      job.hurry?.();
    }
    for (const job of this.withUser) this.forget(job);
  }

  /** Waits, unless a verdict, shutdown or the loss of the link cuts it short. */
  pause(job: Job, delay: number, evenWhileStopping = false): Promise<void> {
    if ((this.isStopping && !evenWhileStopping) || job.delivery.isLost) return Promise.resolve();
    return new Promise((resolve) => {
      const timer = setTimeout(() => job.hurry?.(), Math.min(delay, MAX_DELAY)).unref();
      job.hurry = () => {
        clearTimeout(timer);
        job.hurry = undefined;
        resolve();
      };
    });
  }

  /** The job needs nothing more from this process. One that is still running comes here again when it ends. */
  forget(job: Job): void {
    if (job.isRunning) return;
    job.onEnd?.(job);
    job.onEnd = undefined;
    if (this.withUser.size > 0) this.withUser.delete(job);
    this.untrack(job);
  }

  /** For a job that the application may settle at any time, or never. Shutdown does not wait for it. */
  leaveToUser(job: Job): void {
    this.withUser.add(job);
    this.untrack(job);
  }

  private untrack(job: Job): void {
    this.open.delete(job);
    if (this.open.size === 0) this.onChange?.resolve();
  }

  whenIdle(): Promise<void> {
    return this.open.size === 0 ? Promise.resolve() : (this.onChange = deferred()).promise;
  }

  private begin(job: Job, verdict: Verdict): Promise<void> | undefined {
    job.isDecided = true;
    job.isWaiting = false;
    job.hurry?.();
    let work: Promise<void> | undefined;
    try {
      work = verdict.action === 'accept' ? this.finish(job, ACCEPTED, 'accepted') : this.carryOut(job, verdict);
    } catch (error) {
      work = Promise.reject(error as Error);
    }
    if (!work) return void this.forget(job);
    job.isSettling = true;
    this.open.add(job);
    return work
      .catch((error: unknown) => {
        const isLost = job.delivery.isLost || error instanceof DeliveryLostError;
        this.report(job, {
          error,
          scope: 'settlement',
          action: isLost ? 'redeliver' : job.delivery.isSettled ? 'release' : 'hold',
        });
        throw error;
      })
      .finally(() => {
        job.isSettling = false;
        this.forget(job);
      });
  }

  private finish(
    job: Job,
    outcome: Outcome,
    count: 'accepted' | 'deadLettered' | 'released' | 'retried',
  ): Promise<void> | undefined {
    const answer = job.delivery.settleNow(outcome);
    job.counts[count]++;
    return answer;
  }

  private async carryOut(job: Job, verdict: Exclude<Verdict, { action: 'accept' }>): Promise<void> {
    if (job.delivery.isLost) throw job.delivery.lostError();
    if (verdict.action === 'retry') return this.retryInBroker(job, verdict.delay);
    if (verdict.action === 'dead-letter' || verdict.action === 'reply') return this.deadLetter(job, verdict.reason);
    const outcome = verdict.action === 'modify' ? verdict.outcome : RELEASED;
    const { features } = this.receiver.broker;
    if (outcome.kind === 'modified' && outcome.undeliverableHere && !features.undeliverableHere) {
      return this.deadLetter(job, { condition: 'undeliverable-here' });
    }
    await this.pause(job, this.pacer.delayFor(job.readableMessage?.messageId));
    try {
      await this.finish(job, outcome, 'released');
    } catch (error) {
      // The broker would not take the note, but the message must still go back.
      if (!job.delivery.isSettled && !job.delivery.isLost) await this.finish(job, RELEASED, 'released');
      throw error;
    }
  }

  private async retryInBroker(job: Job, delay: number): Promise<void> {
    const { delivery } = job;
    try {
      const copy = { ...copyOf(delivery.message, { [DeadLetterProperty.attempts]: job.attempt }), durable: true };
      await this.connection.senderTo(this.receiver.sourcePlan!.inlet!).sendAsItIs(copy, { delay });
    } catch (error) {
      await this.carryOut(job, { action: 'release' });
      throw error;
    }
    await this.finish(job, ACCEPTED, 'retried');
  }

  private async deadLetter(job: Job, reason: ErrorCondition | undefined): Promise<void> {
    const { delivery } = job;
    const policy = this.policies.get(job.pattern) ?? this.policy;
    const { keepsRejected, deadLetters, isLog } = this.receiver.sourcePlan!;
    const isKept = keepsRejected === 'all' || (keepsRejected === 'durable' && job.readableMessage?.durable === true);
    const canCopy = delivery.isCopyable;
    if (policy === 'broker' || (isKept && (policy === 'auto' || !canCopy))) {
      return isLog ? this.finish(job, ACCEPTED, 'deadLettered') : this.reject(job, reason);
    }
    const address = policy === 'auto' ? deadLetters : policy;
    if (!address || !canCopy) {
      const problem = canCopy
        ? 'it has no dead-letter queue. Set deadLetter to an address'
        : 'its body is not at hand to copy. Give the queue a dead-letter route';
      throw new UnsupportedError(
        `A message ${this.receiver.label} cannot be dead-lettered: the broker might drop it, and ${problem}, or set deadLetter to 'broker'`,
      );
    }
    await this.copyUntilAccepted(job, address, reason);
    await this.finish(job, ACCEPTED, 'deadLettered');
  }

  /** A reason whose `info` cannot be encoded, or does not fit a frame, must not keep the message here. */
  private reject(job: Job, reason: ErrorCondition | undefined): Promise<void> | undefined {
    try {
      return this.finish(job, { kind: 'rejected', error: reason }, 'deadLettered');
    } catch (error) {
      if (!(error instanceof EncodeError) || !reason?.info) throw error;
      return this.reject(job, { ...reason, info: undefined });
    }
  }

  /** Holds the message meanwhile. Releasing it would use up a delivery limit, after which a broker may drop it. */
  private async copyUntilAccepted(job: Job, address: NodeAddress, reason: ErrorCondition | undefined): Promise<void> {
    const copy = deadLetterCopy(job.delivery, reason);
    for (let failures = 1; ; failures++) {
      try {
        return await this.connection.senderTo(address).sendAsItIs(copy);
      } catch (error) {
        if (this.isStopping || job.delivery.isLost) throw error;
        const retryIn = backoff(failures, 500, 60_000);
        this.report(job, { error, scope: 'settlement', action: 'retry', retryIn });
        await this.pause(job, retryIn);
        if (this.isStopping || job.delivery.isLost) throw error;
      }
    }
  }
}
