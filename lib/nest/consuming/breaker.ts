import { withDefaults } from '../../client/internal.js';
import { quoted, reasonOf } from '../../codec/printable.js';
import { startTimer, stopTimer, type Timer } from '../../timing/clock.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import type { AmqpBreakerEvent, BreakerOptions, BreakerState } from '../breaker.options.js';
import { BreakerOpenError } from '../errors/outcome.errors.js';
import type { Attempt } from './attempt.js';
import { holdsFor } from './handler.js';
import type { Invocation } from './invocation.js';
import type { Job } from './job.js';
import { identityOf, ReturnNotes } from './returning-messages.js';

const DEFAULTS = { failures: 5, wait: 1000 };
/** How many messages beyond its prefetch a pattern may take to find one that it has not probed with yet. */
const MAX_EXTRA_ROOM = 1000;
/** After this many failed probes, a message that others of its key wait behind is taken to be at fault itself. */
const MAX_EXCUSED_PROBES = 20;

export interface BreakerOwner {
  /** The other patterns of its link, whose messages do not get past those that wait. */
  readonly neighbours: readonly string[];
  /** Whether other messages wait behind this one for its key. */
  blocksOthers(job: Job): boolean;
  /** Its state has changed, or what it lets through. */
  onAdmissionChange(): void;
}

/** Stops a pattern whose messages all fail, so that an outage does not spend their attempts, and probes until one succeeds. */
export class Breaker {
  state: BreakerState = 'closed';
  /** Room beyond the prefetch, in case all the messages that are held are at fault themselves. */
  extraRoom = 0;
  private readonly options: Required<Omit<BreakerOptions, 'when'>> & BreakerOptions;
  private failures = 0;
  /** The place, in the order of starts, of the latest attempt that succeeded and of the first that failed since. */
  private latestSuccess = -1;
  private firstFailure = -1;
  private failedProbes = 0;
  private probe: Attempt | undefined = undefined;
  private timer: Timer | undefined = undefined;
  private readonly probesWith = new WeakMap<Job, number>();
  /** A streamed message comes again as a new job after each probe. */
  private probesWithStreams = new ReturnNotes<number>();
  /** Messages that have spent an attempt on a failure of their own. Failing again says nothing new. */
  private readonly blamed = new WeakSet<Job>();

  constructor(
    private readonly pattern: string,
    options: BreakerOptions,
    private readonly runtime: AmqpRuntime,
    private readonly owner: BreakerOwner,
  ) {
    const given = withDefaults(options, DEFAULTS);
    this.options = { ...given, maxWait: given.maxWait ?? Math.max(30_000, given.wait) };
  }

  get admits(): boolean {
    return this.state === 'closed' || (this.state === 'half-open' && !this.probe);
  }

  /** While failures are being counted there is room for one more message, or the first would run out of attempts. */
  windowFor(prefetch: number): number {
    return Math.max(prefetch, this.failures + 1) + this.extraRoom;
  }

  isUntried(job: Job): boolean {
    return this.probesOf(job) === 0;
  }

  /** The message to probe with: the first of those that have been tried least, so that no one message keeps it open. */
  chooseProbe(candidates: readonly Job[]): Job {
    const chosen = candidates.reduce((best, job) => (this.probesOf(job) < this.probesOf(best) ? job : best));
    const earlier = this.probesOf(chosen);
    if (earlier > 0 && this.extraRoom < MAX_EXTRA_ROOM) this.extraRoom++;
    if (chosen.delivery.isStreamed) this.probesWithStreams.set(identityOf(chosen.delivery), earlier + 1);
    else this.probesWith.set(chosen, earlier + 1);
    return chosen;
  }

  onStart(attempt: Attempt): void {
    if (this.state !== 'half-open') return;
    this.probe = attempt;
    // A probe that hangs is followed by another.
    this.after(this.runtime.stallTimeout, () => this.forgetProbe(attempt));
    this.owner.onAdmissionChange();
  }

  /** Takes note of how an attempt ended, and returns the failures in it that are put down to the outage. */
  judge(attempt: Attempt): readonly Invocation[] {
    const failures = attempt.invocations.filter(({ failed }) => failed);
    if (failures.length === 0) this.onSuccess(attempt);
    const counted = attempt.jobs.some((job) => job.awaitsVerdict && !job.delivery.isLost)
      ? failures.filter((failure) => this.counts(failure))
      : [];
    if (counted.length === 0) return [];
    const [job] = attempt.jobs;
    if (attempt === this.probe) this.open(counted[0].error);
    else if (this.state === 'closed') this.onFailure(attempt, counted[0].error);
    const isAtFault = this.probesOf(job) > MAX_EXCUSED_PROBES && this.owner.blocksOthers(job);
    if (this.state !== 'closed' && !isAtFault) return counted;
    // Which message of a batch was at fault shows only when each runs alone, and from the broker they return as batches.
    if (attempt.jobs.length > 1) return counted.filter(({ handler }) => handler.hasLongWaits);
    this.blamed.add(job);
    return [];
  }

  /** For a probe that has ended without saying whether the outage has. */
  forgetProbe(attempt: Attempt): void {
    if (attempt !== this.probe) return;
    this.probe = undefined;
    stopTimer(this.timer);
    this.owner.onAdmissionChange();
  }

  stop(): void {
    stopTimer(this.timer);
  }

  private probesOf(job: Job): number {
    const { delivery } = job;
    return (delivery.isStreamed ? this.probesWithStreams.get(identityOf(delivery)) : this.probesWith.get(job)) ?? 0;
  }

  private counts({ handler, error, reply }: Invocation): boolean {
    const { when } = this.options;
    // In doubt it counts, which keeps the message.
    return handler.mayBeOutage(error, reply !== undefined) && (!when || holdsFor(when, error, true));
  }

  private onSuccess({ sequence }: Attempt): void {
    this.latestSuccess = Math.max(this.latestSuccess, sequence);
    // One that began before the failures did says nothing about the outage.
    if (this.failures === 0 || sequence < this.firstFailure) return;
    this.failures = 0;
    if (this.state === 'closed') return this.owner.onAdmissionChange();
    this.failedProbes = this.extraRoom = 0;
    this.probesWithStreams = new ReturnNotes();
    this.probe = undefined;
    stopTimer(this.timer);
    this.enter({ state: 'closed' });
  }

  /** "In a row" goes by the order of starts, so that failures which take long do not bunch up behind quick successes. */
  private onFailure({ jobs, sequence }: Attempt, error: unknown): void {
    const [job] = jobs;
    if (jobs.length > 1 || sequence < this.latestSuccess || this.blamed.has(job) || job.earlierAttempts > 0) return;
    if (this.failures === 0) this.firstFailure = sequence;
    if (++this.failures >= this.options.failures) this.open(error);
    else this.owner.onAdmissionChange();
  }

  private open(error: unknown): void {
    const { wait, maxWait } = this.options;
    const isNews = this.state === 'closed';
    const retryIn = Math.min(maxWait, wait * 2 ** Math.min(this.failedProbes++, 64));
    this.probe = undefined;
    this.after(retryIn, () => this.enter({ state: 'half-open' }));
    if (isNews) this.reportOpening(error, retryIn);
    this.enter({ state: 'open', error, retryIn });
  }

  private reportOpening(cause: unknown, retryIn: number): void {
    const { pattern, failures } = this;
    const problem = `The breaker of ${quoted(pattern)} is open, since ${failures} messages in a row have failed`;
    const neighbours = this.owner.neighbours.map(quoted).join(', ');
    const reach = neighbours && `. Its backlog also holds up ${neighbours}, on the same queue`;
    const error = new BreakerOpenError(`${problem}: ${reasonOf(cause)}${reach}`, { cause });
    this.runtime.reporter.report({ error, scope: 'handler', action: 'hold', pattern, retryIn }, true);
    this.runtime.reporter.write('warn', `${error.message}; the first probe is in ${retryIn} ms`);
  }

  private enter(change: Pick<AmqpBreakerEvent, 'state' | 'error' | 'retryIn'>): void {
    const { pattern, runtime } = this;
    this.state = change.state;
    if (change.state === 'closed') runtime.reporter.write('log', `The breaker of ${quoted(pattern)} is closed again`);
    runtime.reporter.tellOfBreaker({ ...change, pattern }, runtime.options.instrumentation);
    this.owner.onAdmissionChange();
  }

  private after(delay: number, action: () => void): void {
    stopTimer(this.timer);
    this.timer = startTimer(delay, action).unref();
  }
}
