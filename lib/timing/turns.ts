import { afterMicrotasks, now, onNextTurn, startTimer } from './clock.js';
import { Fifo } from './fifo.js';

/** Milliseconds for which work may keep the event loop before that gets a turn. */
const TIME_SLICE = 10;
/** After this many pieces in a row have ended without waiting, the next are expected to do so too. */
const FIRST_STREAK = 1000;
/** Milliseconds for which a piece that waits against that expectation may hold up the others. */
const LATE_LOOK = 50;

/** Something that has work to start, one piece at a time. */
export interface TurnTaker {
  /** Whether it is in line. Only this file writes it. */
  isInLine: boolean;
  /** Starts one piece of work, if it still has one. Asks for another turn if it has more. */
  takeTurn(): void;
}

/**
 * Starts the application's work so that the event loop gets its turn. A handler runs some promise jobs after it is
 * started, so several that were started together would block one after the other, and nothing could come between them.
 * So the next piece starts only when the last has ended, or has let the promise jobs run out because it waits.
 */
export class Turns {
  private readonly line = new Fifo<TurnTaker>();
  /** The work that was started last, until it has ended or is known to wait. */
  private holder: object | undefined = undefined;
  private sliceEndsAt = 0;
  private isAdvancing = false;
  private isWaitingForLoop = false;
  private isWaitingForMicrotasks = false;
  private isLookingLate = false;
  private streak = 0;
  /** It doubles each time the expectation fails, so that a process is held up only a few times in its life. */
  private streakNeeded = FIRST_STREAK;

  request(taker: TurnTaker): void {
    if (!taker.isInLine) this.line.push(taker);
    taker.isInLine = true;
    this.advance();
  }

  /** Resolves in a turn of its own, for work that goes on after a wait. */
  wait(): Promise<void> {
    return new Promise((resolve) => {
      const takeTurn = (): void => {
        this.hold(takeTurn);
        this.streak = 0;
        resolve();
      };
      this.request({ isInLine: false, takeTurn });
    });
  }

  /** Says, within `takeTurn`, that this work has been started. */
  hold(work: object): void {
    this.holder = work;
  }

  /** Says that the work has ended, so that the next need not wait for the promise jobs to run out. */
  release(work: object): void {
    if (this.holder !== work) return;
    if (this.isWaitingForMicrotasks) this.streak++;
    this.holder = undefined;
    this.advance();
  }

  private readonly onMicrotasksDone = (): void => {
    this.isWaitingForMicrotasks = false;
    this.passOverHolder();
  };

  private readonly onLateLook = (): void => {
    this.isLookingLate = false;
    if (this.holder) this.streakNeeded *= 2;
    this.passOverHolder();
  };

  /** Called when no promise job is left, so work that has not ended waits for something. */
  private passOverHolder(): void {
    if (this.holder) this.streak = 0;
    this.holder = undefined;
    this.advance();
  }

  private readonly onLoopTurned = (): void => {
    this.isWaitingForLoop = false;
    this.sliceEndsAt = now() + TIME_SLICE;
    this.advance();
    // The late look alone would never see short waits that are over by then, and they would run one at a time for good.
    if (this.needsLook) this.lookAfterMicrotasks();
  };

  private advance(): void {
    if (this.isAdvancing) return;
    this.isAdvancing = true;
    try {
      while (!this.holder && this.line.length > 0 && this.hasTimeLeft()) {
        const taker = this.line.shift()!;
        taker.isInLine = false;
        taker.takeTurn();
      }
    } finally {
      this.isAdvancing = false;
    }
    if (this.needsLook) this.lookAtHolderLater();
  }

  /** Whether the holder waits matters only once another is in line. */
  private get needsLook(): boolean {
    return this.holder !== undefined && this.line.length > 0 && !this.isWaitingForMicrotasks;
  }

  private lookAfterMicrotasks(): void {
    this.isWaitingForMicrotasks = true;
    afterMicrotasks(this.onMicrotasksDone);
  }

  /** Looking after the promise jobs of every read takes 3% of the CPU of handlers that never wait. */
  private lookAtHolderLater(): void {
    if (this.streak < this.streakNeeded) {
      this.lookAfterMicrotasks();
    } else if (!this.isLookingLate) {
      this.isLookingLate = true;
      startTimer(LATE_LOOK, this.onLateLook);
    }
  }

  private hasTimeLeft(): boolean {
    if (this.isWaitingForLoop) return false;
    if (now() < this.sliceEndsAt) return true;
    this.isWaitingForLoop = true;
    onNextTurn(this.onLoopTurned);
    return false;
  }
}

/** One for the process, since all patterns and connections share one event loop. */
export const turns = new Turns();
