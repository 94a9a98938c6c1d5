import { startTimer, stopTimer, type Timer } from '../../timing/clock.js';
import { Fifo } from '../../timing/fifo.js';
import { Roster } from '../../timing/roster.js';
import { turns, type TurnTaker } from '../../timing/turns.js';
import type { Attempt } from './attempt.js';
import type { Job, JobState } from './job.js';
import { KeyOrder } from './key-order.js';

export interface SchedulerOptions {
  concurrency: number;
  batch: { size: number; wait?: number } | undefined;
  /** Makes the attempt at these jobs, leaving out any that cannot run. The scheduler starts it. */
  prepare(jobs: Job[]): Attempt | undefined;
}

/** Decides when a pattern's messages run: within the concurrency, in order within a key, and in batches. */
export class Scheduler implements TurnTaker {
  isInLine = false;
  readonly attempts = new Roster<Attempt>();
  readonly keys = new KeyOrder((job) => this.enqueue([job]));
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
    this.ready.retain((jobs) => jobs.some(isWaiting));
    this.keys.prune();
    this.filling = this.filling.filter(isWaiting);
    if (this.filling.length === 0) this.stopBatchTimer();
  }

  takeTurn(): void {
    if (!this.canStart) return;
    const attempt = this.options.prepare(this.ready.shift()!);
    if (attempt) {
      this.attempts.add(attempt);
      turns.hold(attempt);
      attempt.start();
    }
    this.requestTurn();
  }

  private get canStart(): boolean {
    return this.ready.length > 0 && this.attempts.size < this.options.concurrency && !this.isPaused;
  }

  private requestTurn(): void {
    if (!this.isInLine && this.canStart) turns.request(this);
  }

  private enqueue(jobs: Job[]): void {
    this.ready.push(jobs);
    this.requestTurn();
  }

  private addToBatch(job: Job, { size, wait = 100 }: { size: number; wait?: number }): void {
    if (this.filling.push(job) >= size) this.closeBatch();
    else if (wait !== Infinity) this.batchTimer ??= startTimer(wait, () => this.closeBatch()).unref();
  }

  private closeBatch(): void {
    const batch = this.filling;
    this.stopBatchTimer();
    this.filling = [];
    this.enqueue(batch);
  }

  private stopBatchTimer(): void {
    stopTimer(this.batchTimer);
    this.batchTimer = undefined;
  }
}
