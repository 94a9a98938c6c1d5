import { Fifo } from '../../timing/fifo.js';
import type { Job } from './job.js';

export interface SchedulerOptions {
  concurrency: number;
  batch: { size: number; wait?: number } | undefined;
  /** Starts an attempt. Call `release` when it is over. */
  run(job: Job, batch: Job[] | undefined): void;
}

/** Decides when a pattern's messages run: within the concurrency, in order within a key, and in batches. */
export class Scheduler {
  running = 0;
  /** How many attempts have begun. */
  started = 0;
  private readonly ready = new Fifo<Job | Job[]>();
  /** For each key that has a message under way, those behind it. */
  private readonly keys = new Map<unknown, Fifo<Job>>();
  private filling: Job[] = [];
  private batchTimer: NodeJS.Timeout | undefined = undefined;
  private isAdvancing = false;

  constructor(private readonly options: SchedulerOptions) {}

  add(job: Job): void {
    if (this.options.batch) return this.addToBatch(job, this.options.batch);
    if (job.key !== undefined) {
      const behind = this.keys.get(job.key);
      if (behind) return behind.push(job);
      this.keys.set(job.key, new Fifo());
      job.onEnd = this.passKeyOn;
    }
    this.enqueue(job);
  }

  /** Runs a job again. It still has its key. Of a batch it runs alone, so that it cannot take others down with it. */
  again(job: Job): void {
    this.enqueue(this.options.batch ? [job] : job);
  }

  release(): void {
    this.running--;
    this.advance();
  }

  private readonly passKeyOn = ({ key }: Job): void => {
    const behind = this.keys.get(key)!;
    let next = behind.shift();
    while (next?.isDecided) next = behind.shift();
    if (!next) return void this.keys.delete(key);
    next.onEnd = this.passKeyOn;
    // Later, so that a pause or a lost link that is ending all waiting jobs does not start this one on the way.
    queueMicrotask(() => this.enqueue(next));
  };

  private enqueue(work: Job | Job[]): void {
    this.ready.push(work);
    this.advance();
  }

  private addToBatch(job: Job, { size, wait = 100 }: { size: number; wait?: number }): void {
    if (this.filling.push(job) >= size) this.closeBatch();
    else if (wait !== Infinity) this.batchTimer ??= setTimeout(() => this.closeBatch(), wait).unref();
  }

  private closeBatch(): void {
    clearTimeout(this.batchTimer);
    const batch = this.filling;
    this.batchTimer = undefined;
    this.filling = [];
    this.enqueue(batch);
  }

  private advance(): void {
    if (this.isAdvancing) return;
    this.isAdvancing = true;
    while (this.running < this.options.concurrency && this.ready.length > 0) {
      const work = this.ready.shift()!;
      // A job that was given back or lost while it waited has been decided.
      const batch = Array.isArray(work) ? work.filter((job) => !job.isDecided) : undefined;
      const job = batch ? batch.at(0) : (work as Job);
      if (!job || job.isDecided) continue;
      this.running++;
      this.started++;
      this.options.run(job, batch);
    }
    this.isAdvancing = false;
  }
}
