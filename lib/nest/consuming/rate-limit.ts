import { now, startTimer, stopTimer, type Timer } from '../../timing/clock.js';
import { Fifo } from '../../timing/fifo.js';
import type { RateLimitOptions } from '../decorators/consumer.decorators.js';

/** Lets at most `count` messages start within any `per` milliseconds. */
export class RateLimit {
  /** When each of the starts took place that still count. */
  private readonly starts = new Fifo<number>();
  private timer: Timer | undefined = undefined;

  /** `onRoom` is called when more may start. */
  constructor(
    private readonly options: RateLimitOptions,
    private readonly onRoom: () => void,
  ) {}

  /** How many may start now. */
  get room(): number {
    return this.options.count - this.starts.length;
  }

  take(count: number): void {
    const time = now();
    for (let taken = 0; taken < count; taken++) this.starts.push(time);
    this.timer ??= startTimer(this.options.per, this.expire).unref();
  }

  stop(): void {
    stopTimer(this.timer);
  }

  private readonly expire = (): void => {
    const { starts } = this;
    const before = now() - this.options.per;
    while (starts.length > 0 && starts.peek()! <= before) starts.shift();
    this.timer = starts.length > 0 ? startTimer(Math.ceil(starts.peek()! - before), this.expire).unref() : undefined;
    this.onRoom();
  };
}
