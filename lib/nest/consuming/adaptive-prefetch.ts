import { now } from '../../timing/clock.js';

const MAX_MESSAGES = 2048;
const MAX_BYTES = 8 * 1024 * 1024;
/** A window that takes longer than this to come in is not what limits the rate: the queue is short, or the work slow. */
const LONGEST_ROUND = 250;
/** The shares of a round in which the handlers had nothing to do, above which it grows and below which it shrinks. */
const STARVED = 0.3;
const BUSY = 0.1;
/** Above this share, four times the messages would still leave the handlers time to spare. */
const IDLE = 0.75;

/**
 * A prefetch that sizes itself. It is judged in rounds, each as many arrivals as it is large. It grows after a round in
 * which the handlers waited for the network, and halves after one in which messages waited for them.
 */
export class AdaptivePrefetch {
  size: number;
  private roundBegan = 0;
  private arrivals = 0;
  private bytes = 0;
  private failures = 0;
  private starvedFor = 0;
  private starvedSince: number | undefined = undefined;

  /** `least` is the size that it begins with and returns to. */
  constructor(
    private readonly least: number,
    private readonly onResize: () => void,
    private readonly clock: () => number = now,
  ) {
    this.size = least;
  }

  onArrival(bytes: number): void {
    if (this.arrivals++ === 0) this.beginRound();
    this.bytes += bytes;
    if (this.bytes > MAX_BYTES) this.endRound(this.arrivals - 1);
    else if (this.arrivals >= this.size) this.endRound(this.nextSize());
  }

  onFailure(): void {
    this.failures++;
  }

  /** Says whether the handlers have room, and no message to fill it. */
  setStarved(isStarved: boolean): void {
    if (isStarved) {
      this.starvedSince ??= this.clock();
    } else if (this.starvedSince !== undefined) {
      this.starvedFor += this.clock() - this.starvedSince;
      this.starvedSince = undefined;
    }
  }

  /** Called now and then, since a round does not end while nothing arrives. */
  onTick(): void {
    if (this.size > this.least && this.clock() - this.roundBegan > 2 * LONGEST_ROUND) this.endRound(this.arrivals / 2);
  }

  /** The wait for a round's first message belongs to it, unless it was so long that the queue must have been empty. */
  private beginRound(): void {
    const time = this.clock();
    if (time - this.roundBegan <= LONGEST_ROUND) return;
    this.roundBegan = time;
    this.starvedFor = 0;
    this.starvedSince &&= time;
  }

  private nextSize(): number {
    const time = this.clock();
    const duration = time - this.roundBegan;
    const starved = (this.starvedFor + time - (this.starvedSince ?? time)) / duration;
    // Handlers that fail quickly look starved, and more messages would only fail too.
    if (duration > LONGEST_ROUND || starved < BUSY || this.failures * 10 > this.arrivals) return this.size / 2;
    if (starved <= STARVED) return this.size;
    return Math.min((starved > IDLE ? 4 : 2) * this.size, (MAX_BYTES * this.arrivals) / this.bytes);
  }

  private endRound(wanted: number): void {
    const size = Math.max(this.least, Math.min(MAX_MESSAGES, Math.floor(wanted)));
    this.roundBegan = this.clock();
    this.starvedSince &&= this.roundBegan;
    this.arrivals = this.bytes = this.failures = this.starvedFor = 0;
    if (size === this.size) return;
    this.size = size;
    this.onResize();
  }
}
