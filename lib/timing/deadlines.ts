import { MAX_DELAY, now, startTimer, stopTimer, type Timer } from './clock.js';

/** Something with a time limit. It carries its own list links, so that watching it allocates nothing. */
export abstract class Expiring {
  /** @internal */ expiresAt = 0;
  /** @internal */ earlier: Expiring | undefined = undefined;
  /** @internal */ later: Expiring | undefined = undefined;
  /** @internal */ lane: Lane | undefined = undefined;

  abstract onDeadline(): void;

  cancelDeadline(): void {
    this.lane?.remove(this);
  }
}

/** A time limit on its own, for something that mostly has none. */
export class Deadline extends Expiring {
  constructor(readonly onDeadline: () => void) {
    super();
  }
}

/** All entries with one duration. They expire in the order they were added, so one timer serves them. */
class Lane {
  private first: Expiring | undefined = undefined;
  private last: Expiring | undefined = undefined;
  private timer: Timer | undefined = undefined;

  constructor(
    private readonly duration: number,
    private readonly onEmpty: () => void,
  ) {
    this.arm(duration);
  }

  add(entry: Expiring): void {
    entry.expiresAt = now() + this.duration;
    entry.lane = this;
    entry.earlier = this.last;
    if (this.last) this.last.later = entry;
    else this.first = entry;
    this.last = entry;
  }

  remove(entry: Expiring): void {
    const { earlier, later } = entry;
    if (earlier) earlier.later = later;
    else this.first = later;
    if (later) later.earlier = earlier;
    else this.last = earlier;
    entry.lane = entry.earlier = entry.later = undefined;
  }

  stopIfEmpty(): void {
    if (this.first) return;
    stopTimer(this.timer);
    this.onEmpty();
  }

  private arm(delay: number): void {
    this.timer = startTimer(delay, () => this.expire()).unref();
  }

  private expire(): void {
    const time = now();
    for (let entry = this.first; entry && entry.expiresAt <= time; entry = this.first) {
      this.remove(entry);
      entry.onDeadline();
    }
    if (this.first) this.arm(Math.ceil(this.first.expiresAt - time));
    else this.onEmpty();
  }
}

/** Many deadlines on one timer for each duration. They do not keep the process alive. */
export class Deadlines {
  private readonly lanes = new Map<number, Lane>();

  /** Starts the entry's time limit, or starts it anew. */
  watch(entry: Expiring, duration: number): void {
    entry.cancelDeadline();
    if (duration > MAX_DELAY) return;
    let lane = this.lanes.get(duration);
    // Text, as from the environment, would be appended to the time.
    if (!lane) this.lanes.set(duration, (lane = new Lane(Number(duration), () => this.lanes.delete(duration))));
    lane.add(entry);
  }

  /** Stops the timers that nothing waits on. They would otherwise run out by themselves. */
  stopIdleTimers(): void {
    for (const lane of this.lanes.values()) lane.stopIfEmpty();
  }
}
