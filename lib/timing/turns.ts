import { afterMicrotasks, now, onNextTurn } from './clock.js';
import { Fifo } from './fifo.js';

/** Milliseconds for which work may keep the event loop before that gets a turn. */
const TIME_SLICE = 10;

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
class Turns {
  private readonly line = new Fifo<TurnTaker>();
  /** The work that was started last, until it has ended or is known to wait. */
  private holder: object | undefined = undefined;
  private sliceEndsAt = 0;
  private isAdvancing = false;
  private isWaitingForLoop = false;
  private isWaitingForMicrotasks = false;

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
    this.holder = undefined;
    this.advance();
  }

  private readonly onMicrotasksDone = (): void => {
    this.isWaitingForMicrotasks = false;
    this.holder = undefined;
    this.advance();
  };

  private readonly onLoopTurned = (): void => {
    this.isWaitingForLoop = false;
    this.sliceEndsAt = now() + TIME_SLICE;
    this.advance();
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
    // Whether the holder waits matters only once another is in line.
    if (!this.holder || this.line.length === 0 || this.isWaitingForMicrotasks) return;
    this.isWaitingForMicrotasks = true;
    afterMicrotasks(this.onMicrotasksDone);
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
