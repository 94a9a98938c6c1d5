import { startTimer, stopTimer, type Timer } from '../../timing/clock.js';
import { Fifo } from '../../timing/fifo.js';
import type { HandlingLink } from './consumer-link.js';
import type { Job } from './job.js';
import { identityOrContentOf, lostDeliveriesOf } from './returning-messages.js';

/** After this many lost deliveries a message is a suspect, unless the broker's limit calls for fewer. */
const SUSPECT_FROM = 3;
/** How long one suspect may keep the others waiting. */
const LONGEST_TRIAL = 30_000;
/** Longer than an accept may gather, so that it has been written before the next suspect can end the process. */
const BETWEEN_TRIALS = 30;

/**
 * Keeps a message that ends the process from taking others to the dead-letter queue. A broker with a delivery limit counts
 * each crash against every message that the process held. So a link begins with credit for one message, and those that
 * have been lost several times are taken and run one at a time, until one comes that has not.
 */
export class Quarantine {
  /** How many messages it lets the link hold. */
  limit = Infinity;
  private suspectFrom = Infinity;
  /** Suspects, and all that came after them. */
  private readonly line = new Fifo<Job>();
  private onTrial: Job | undefined = undefined;
  private timer: Timer | undefined = undefined;

  constructor(
    private readonly link: HandlingLink,
    private readonly isOrdered: boolean,
  ) {}

  onAttached(): void {
    const limit = this.link.receiver.sourcePlan!.deliveryLimit;
    this.suspectFrom = limit === undefined ? Infinity : Math.max(1, Math.min(SUSPECT_FROM, Math.floor(limit / 2)));
    this.setLimit(limit === undefined ? Infinity : 1);
  }

  onLinkLost(): void {
    stopTimer(this.timer);
    this.timer = this.onTrial = undefined;
    this.line.takeAll();
  }

  /** Passes a job on to the intake, now or in its turn. */
  take(job: Job): void {
    job.isSuspect = this.suspectFrom !== Infinity && this.isSuspect(job);
    if (!job.isSuspect && this.limit === Infinity) return this.link.intake.take(job);
    this.line.push(job);
    if (this.timer) return;
    // What has come in one read is seen together, before any of it runs.
    if (job.isSuspect) this.timer = startTimer(0, () => this.advance()).unref();
    else this.advance();
    if (job.isSuspect) this.setLimit(0);
  }

  /** A trial is over when the suspect has been through its handler and the process is still here, or has to wait for its key. */
  onTransition(job: Job): void {
    if (job !== this.onTrial) return;
    const isResting = job.isOver || job.state === 'backing-off' || job.state === 'held' || job.state === 'parked';
    if (!isResting && !job.route?.scheduler.keys.isBehindAnother(job)) return;
    this.onTrial = undefined;
    stopTimer(this.timer);
    this.timer = startTimer(this.line.length > 0 ? BETWEEN_TRIALS : 0, () => this.advance()).unref();
  }

  private isSuspect({ delivery }: Job): boolean {
    if (lostDeliveriesOf(delivery) < this.suspectFrom) return false;
    // A message that a handler here keeps giving back has been counted for that.
    return this.link.settler.pacer.countFor(identityOrContentOf(delivery)) === 0;
  }

  private advance(): void {
    this.timer = this.onTrial = undefined;
    let isCleared = false;
    for (let job = this.next(); job; job = this.next()) {
      if (job.state !== 'received') continue;
      if (job.isSuspect) return this.beginTrial(job);
      isCleared = true;
      this.link.intake.take(job);
    }
    this.setLimit(isCleared ? Infinity : this.link.jobs.size + 1);
  }

  /**
   * Another instance's messages come all at once when it ends. If they go on ending each process that gets them, a
   * different one is tried first each time, since those behind the culprit would otherwise never run.
   */
  private next(): Job | undefined {
    const first = this.line.peek();
    if (first && !this.isOrdered && lostDeliveriesOf(first.delivery) > 2 * this.suspectFrom) {
      for (let skip = Math.floor(Math.random() * this.line.length); skip > 0; skip--)
        this.line.push(this.line.shift()!);
    }
    return this.line.shift();
  }

  private beginTrial(job: Job): void {
    const { stallTimeout } = this.link.runtime;
    this.onTrial = job;
    this.timer = startTimer(Math.min(LONGEST_TRIAL, stallTimeout), () => this.advance()).unref();
    this.link.intake.take(job);
  }

  private setLimit(limit: number): void {
    this.limit = limit;
    this.link.resizeWindow();
  }
}
