import type { Delivery } from '../../client/index.js';
import { onNextTurn } from '../../timing/clock.js';
import { Roster } from '../../timing/roster.js';
import { deferred, type Deferred } from '../../timing/waiting.js';
import { Job, type JobOwner, type JobState, type PatternCounts } from './job.js';

/** The messages of one link that are not over, and whether shutdown has anything left to wait for. */
export class OpenJobs implements JobOwner {
  private readonly roster = new Roster<Job>();
  /** Jobs that are not parked, and attempts and replies that are under way, which can outlast their jobs. */
  private busy = 0;
  private commitWaits = 0;
  private idle: Deferred<void> | undefined = undefined;
  /** Kept for one turn of the event loop, in which a broker may take back a whole prefetch. */
  private byDelivery: Map<Delivery, Job> | undefined = undefined;

  constructor(private readonly listener?: JobOwner) {}

  get size(): number {
    return this.roster.size;
  }

  /** A copy, in no particular order. */
  get all(): Job[] {
    return this.roster.all;
  }

  /** The one whose streamed body is still coming in. No other message gets past it on the link. */
  get arriving(): Job | undefined {
    return this.all.find(({ delivery }) => delivery.incoming.isPartial && !delivery.isLost);
  }

  /** The job of a delivery that the broker has taken back. `afterAll` is called once for those of one turn. */
  findRevoked(delivery: Delivery, afterAll?: () => void): Job | undefined {
    if (!this.byDelivery) {
      onNextTurn(() => {
        this.byDelivery = undefined;
        afterAll?.();
      });
    }
    if (!this.byDelivery?.has(delivery)) this.byDelivery = new Map(this.all.map((job) => [job.delivery, job]));
    return this.byDelivery.get(delivery);
  }

  open(delivery: Delivery, pattern: string, counts: PatternCounts): Job {
    const job = new Job(delivery, this, pattern, counts);
    this.roster.add(job);
    this.beginWork();
    return job;
  }

  onTransition(job: Job, from: JobState): void {
    const { isOver } = job;
    if (isOver) this.roster.delete(job);
    if (from === 'parked') this.beginWork();
    if (isOver || job.state === 'parked') this.endWork();
    this.listener?.onTransition(job, from);
  }

  beginWork(): void {
    this.busy++;
  }

  endWork(): void {
    if (--this.busy > 0 || !this.idle) return;
    this.idle.resolve();
    this.idle = undefined;
  }

  /** Whether an accept waits for a transaction. */
  get awaitsCommit(): boolean {
    return this.commitWaits > 0;
  }

  beginCommitWait(): void {
    this.commitWaits++;
    this.beginWork();
  }

  endCommitWait(): void {
    this.commitWaits--;
    this.endWork();
  }

  get isIdle(): boolean {
    return this.busy === 0;
  }

  whenIdle(): Promise<void> {
    return this.isIdle ? Promise.resolve() : (this.idle ??= deferred()).promise;
  }
}
