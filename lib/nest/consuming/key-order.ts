import { startTimer, stopTimer, type Timer } from '../../timing/clock.js';
import { Fifo } from '../../timing/fifo.js';
import type { Job } from './job.js';
import { identityOf } from './returning-messages.js';

/** How long a key waits for a message that is to be tried again by being delivered again. */
const RETURN_WITHIN = 5000;
const LOOK_EVERY = 500;

interface Line {
  /** The job whose turn it is. */
  first: Job;
  behind: Fifo<Job>;
  /** Set while `first` is on its way through the broker. */
  awaited: { identity: string; timer: Timer | undefined } | undefined;
}

/** What comes with the same id before the first has been given back is a duplicate of it, and waits like any other. */
function isReturnOf({ awaited, first }: Line, { delivery }: Job): boolean {
  return awaited !== undefined && first.delivery.isSettled && awaited.identity === identityOf(delivery);
}

/** Lets the messages of each key go one at a time, in the order they came. */
export class KeyOrder {
  /** How many jobs wait behind another. */
  waitingCount = 0;
  private readonly lines = new Map<unknown, Line>();

  constructor(
    /** Gets each job when its turn has come. */
    private readonly onTurn: (job: Job) => void,
    /** Whether the link asks the broker for nothing at present, so that what was given back cannot return. */
    private readonly isHeldBack: () => boolean,
    /** The job whose body the link is busy with. */
    private readonly arriving: () => Job | undefined,
  ) {}

  /** The jobs that others wait behind. */
  get blockers(): Job[] {
    return [...this.lines.values()].filter(({ behind }) => behind.length > 0).map(({ first }) => first);
  }

  hasWaitingBehind({ key }: Job): boolean {
    return (this.lines.get(key)?.behind.length ?? 0) > 0;
  }

  isBehindAnother(job: Job): boolean {
    return (this.lines.get(job.key)?.first ?? job) !== job;
  }

  enter(job: Job): void {
    const line = this.lines.get(job.key);
    if (!line) this.lines.set(job.key, { first: job, behind: new Fifo(), awaited: undefined });
    else if (isReturnOf(line, job)) this.giveTurnTo(line, job);
    else return this.putBehind(line, job);
    this.onTurn(job);
  }

  /** Passes the turn on, if it was this job's. */
  leave(job: Job): void {
    const line = this.lines.get(job.key);
    if (line?.first !== job) return;
    if (!line.awaited || job.state !== 'done') this.passOn(line);
    else if (!line.awaited.timer) this.passOnAfter(line, RETURN_WITHIN);
  }

  /** Keeps the turn of a job that is about to be given back, for when it comes again. */
  awaitReturnOf(job: Job): void {
    const line = this.lines.get(job.key);
    if (line?.first === job) line.awaited = { identity: identityOf(job.delivery), timer: undefined };
  }

  /** A new link gets all that was unsettled in its first order, so what was awaited may no longer be first. */
  onLinkLost(): void {
    for (const line of this.lines.values()) {
      if (!line.awaited) continue;
      this.giveTurnTo(line, line.first);
      if (line.first.isFinished && !line.first.attempt) this.passOn(line);
    }
  }

  /** Forgets the jobs that have stopped waiting. */
  prune(): void {
    this.waitingCount = 0;
    for (const { behind } of this.lines.values()) {
      behind.retain((job) => job.state === 'waiting');
      this.waitingCount += behind.length;
    }
  }

  private putBehind({ behind }: Line, job: Job): void {
    behind.push(job);
    this.waitingCount++;
  }

  private passOnAfter(line: Line, timeLeft: number): void {
    if (timeLeft <= 0) return this.passOn(line);
    const body = this.arriving();
    // A body that waits in this very line is not read, so nothing would ever come after it.
    const isInTheWay = body !== undefined && (body.key !== line.first.key || body.route !== line.first.route);
    const look = (): void => {
      const couldNotReturn = this.isHeldBack() || (isInTheWay && body === this.arriving());
      this.passOnAfter(line, couldNotReturn ? timeLeft : timeLeft - LOOK_EVERY);
    };
    line.awaited!.timer = startTimer(LOOK_EVERY, look).unref();
  }

  private passOn(line: Line): void {
    const before = line.behind.length;
    let next = line.behind.shift();
    while (next && next.state !== 'waiting') next = line.behind.shift();
    this.waitingCount -= before - line.behind.length;
    if (!next) {
      stopTimer(line.awaited?.timer);
      return void this.lines.delete(line.first.key);
    }
    this.giveTurnTo(line, next);
    this.onTurn(next);
  }

  private giveTurnTo(line: Line, job: Job): void {
    stopTimer(line.awaited?.timer);
    line.awaited = undefined;
    line.first = job;
  }
}
