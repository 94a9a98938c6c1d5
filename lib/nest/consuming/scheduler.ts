import { startTimer, stopTimer, type Timer } from '../../timing/clock.js';
import { Fifo } from '../../timing/fifo.js';
import { Roster } from '../../timing/roster.js';
import { turns, type TurnTaker } from '../../timing/turns.js';
import type { AdaptivePrefetch } from './adaptive-prefetch.js';
import type { Attempt } from './attempt.js';
import type { Breaker } from './breaker.js';
import type { Job, JobState } from './job.js';
import { KeyOrder } from './key-order.js';
import type { RateLimit } from './rate-limit.js';

export interface SchedulerOptions {
  concurrency: number;
  batch: { size: number; wait?: number } | undefined;
  breaker: Breaker | undefined;
  rateLimit: RateLimit | undefined;
  adaptivePrefetch: AdaptivePrefetch | undefined;
  /** Makes the attempt at these jobs, leaving out any that cannot run. The scheduler starts it. */
  prepare(jobs: Job[]): Attempt | undefined;
  /** The job whose streamed body is still coming in on the link. */
  arriving(): Job | undefined;
}

/** Decides when a pattern's messages run: within the concurrency, in order within a key, and in batches. */
export class Scheduler implements TurnTaker {
  isInLine = false;
  readonly attempts = new Roster<Attempt>();
  readonly keys = new KeyOrder(
    (job) => this.enqueue([job]),
    () => this.isPaused || this.options.rateLimit?.room === 0,
    () => this.options.arriving(),
  );
  /** How many jobs could start, were there a place for them and their batch full. */
  readyCount = 0;
  private readonly ready = new Fifo<Job[]>();
  private filling: Job[] = [];
  private batchTimer: Timer | undefined = undefined;
  private isPaused = false;

  constructor(private readonly options: SchedulerOptions) {}

  /** Takes a job that has begun to wait, for its first attempt or for another. */
  onWaiting(job: Job, from: JobState): void {
    const { batch } = this.options;
    // One that is tried again still has its key. It runs in no batch with others, so that it cannot take them down.
    if (from !== 'received') this.enqueue([job]);
    else if (job.key !== undefined) this.keys.enter(job);
    else if (batch && !job.isSuspect) this.addToBatch(job, batch);
    else this.enqueue([job]);
  }

  /** The next of its key may go once a job will not run again and no handler is still at work on it. */
  onFinished(job: Job): void {
    if (job.key !== undefined && !job.attempt) this.keys.leave(job);
  }

  onAttemptEnded(attempt: Attempt): void {
    this.attempts.delete(attempt);
    this.options.breaker?.forgetProbe(attempt);
    for (const job of attempt.jobs) if (job.key !== undefined && job.isFinished) this.keys.leave(job);
    this.requestTurn();
    turns.release(attempt);
  }

  pause(): void {
    this.isPaused = true;
  }

  resume(): void {
    this.isPaused = false;
    this.requestTurn();
  }

  /** Forgets the jobs that have stopped waiting, which would pile up while nothing can start. */
  prune(): void {
    const isWaiting = (job: Job): boolean => job.state === 'waiting';
    const ready = this.ready.takeAll().map((jobs) => jobs.filter(isWaiting));
    this.ready.prepend(ready.filter((jobs) => jobs.length > 0));
    this.keys.prune();
    this.filling = this.filling.filter(isWaiting);
    this.readyCount = ready.flat().length + this.filling.length;
    if (this.filling.length === 0) this.stopBatchTimer();
  }

  takeTurn(): void {
    if (!this.canStart) return;
    const { breaker } = this.options;
    const jobs = breaker?.state === 'half-open' ? this.takeProbe(breaker) : this.ready.shift()!;
    this.readyCount -= jobs.length;
    const attempt = this.options.prepare(jobs);
    if (attempt) {
      this.attempts.add(attempt);
      turns.hold(attempt);
      breaker?.onStart(attempt);
      attempt.start();
    }
    this.requestTurn();
  }

  /** Looks again at whether anything can start. */
  requestTurn(): void {
    const { concurrency, adaptivePrefetch } = this.options;
    adaptivePrefetch?.setStarved(this.ready.length + this.keys.waitingCount === 0 && this.attempts.size < concurrency);
    if (!this.isInLine && this.canStart) turns.request(this);
  }

  private get canStart(): boolean {
    const { concurrency, breaker, rateLimit } = this.options;
    if (this.isPaused || this.attempts.size >= concurrency || breaker?.admits === false) return false;
    // A probe is one message, and waits for no batch to fill.
    const needed = breaker?.state === 'half-open' ? Math.min(1, this.readyCount) : (this.ready.peek()?.length ?? 0);
    return needed > 0 && (!rateLimit || rateLimit.room >= needed);
  }

  private takeProbe(breaker: Breaker): Job[] {
    // Probes that say nothing follow each other at once, so a search of all that waits is the exception.
    const first = this.ready.peek();
    if (first && breaker.isUntried(first[0])) {
      if (first.length === 1) this.ready.shift();
      return [breaker.chooseProbe([first.shift()!])];
    }
    const waiting = [...this.ready.takeAll(), this.filling];
    const probe = breaker.chooseProbe(waiting.flat());
    const rest = waiting.map((jobs) => jobs.filter((job) => job !== probe));
    this.filling = rest.pop()!;
    if (this.filling.length === 0) this.stopBatchTimer();
    this.ready.prepend(rest.filter((jobs) => jobs.length > 0));
    return [probe];
  }

  private enqueue(jobs: Job[]): void {
    this.readyCount += jobs.length;
    this.ready.push(jobs);
    this.requestTurn();
  }

  private addToBatch(job: Job, { size, wait = 100 }: { size: number; wait?: number }): void {
    this.readyCount++;
    if (this.filling.push(job) >= size) return this.closeBatch();
    if (wait !== Infinity) this.batchTimer ??= startTimer(wait, () => this.closeBatch()).unref();
    if (this.options.breaker) this.requestTurn();
  }

  private closeBatch(): void {
    this.stopBatchTimer();
    this.ready.push(this.filling);
    this.filling = [];
    this.requestTurn();
  }

  private stopBatchTimer(): void {
    stopTimer(this.batchTimer);
    this.batchTimer = undefined;
  }
}
