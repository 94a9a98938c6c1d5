import { TimeoutError } from '../client/index.js';
import { startTimer, stopTimer, type Timer } from '../timing/clock.js';

/** Bounds the steps of one transaction, which come one after another. It costs far less than a `bounded` for each. */
export class Steps {
  hasTimedOut = false;
  private readonly abandoning = new AbortController();
  private timer: Timer | undefined = undefined;
  private present: { what: string; reject(error: unknown): void } | undefined = undefined;

  constructor(private readonly timeout: number) {}

  /** Fires when a step has timed out, or with `abandon`. */
  get abandoned(): AbortSignal {
    return this.abandoning.signal;
  }

  /** Settles like `step`, unless its time runs out or the transaction is abandoned first. */
  waitFor<Value>(what: string, step: Promise<Value>): Promise<Value> {
    this.timer = this.timer?.refresh().ref() ?? startTimer(this.timeout, () => this.onTimeout());
    return new Promise((resolve, reject) => {
      const present = (this.present = { what, reject });
      const ending =
        <Outcome>(settle: (outcome: Outcome) => void) =>
        (outcome: Outcome): void => {
          if (this.present === present) this.rest();
          settle(outcome);
        };
      step.then(ending(resolve), ending(reject));
    });
  }

  abandon(reason: unknown): void {
    this.abandoning.abort(reason);
    this.present?.reject(reason);
  }

  close(): void {
    stopTimer(this.timer);
  }

  private rest(): void {
    this.present = undefined;
    this.timer?.unref();
  }

  /** The timer also fires while the work runs, which is no step. */
  private onTimeout(): void {
    if (!this.present) return;
    this.hasTimedOut = true;
    this.abandon(new TimeoutError(`Timed out after ${this.timeout} ms waiting for ${this.present.what}`));
  }
}
