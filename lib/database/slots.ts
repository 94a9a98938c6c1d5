import { Fifo } from '../timing/fifo.js';
import { bounded, deferred, ignore, type Deferred } from '../timing/waiting.js';

/** Lets a limited number of callers in at once, in the order in which they came. */
export class Slots {
  private readonly waiting = new Fifo<Deferred<void>>();

  constructor(private free: number) {}

  /** Throws what `work` throws, or the signal's reason while it waits. */
  async use<Result>(signal: AbortSignal | undefined, work: () => Promise<Result>): Promise<Result> {
    if (this.free > 0) this.free--;
    else await this.waitForOne(signal);
    try {
      return await work();
    } finally {
      this.passOn();
    }
  }

  private async waitForOne(signal: AbortSignal | undefined): Promise<void> {
    const turn = deferred();
    this.waiting.push(turn);
    await bounded(turn.promise, { signal }, ignore).catch((reason: unknown) => {
      void turn.promise.then(() => this.passOn());
      throw reason;
    });
  }

  private passOn(): void {
    const next = this.waiting.shift();
    if (next) next.resolve();
    else this.free++;
  }
}
