/** A peer that asks for heartbeats faster than this cannot make this side spin. */
const MIN_INTERVAL = 10;

/** Notices when a counter stands still. It samples at each tick, so that frames cost no clock reading. */
export class IdleWatch {
  private count = -1;
  private since = 0;

  /** Milliseconds since the tick that last saw the counter move. */
  idleFor(count: number, now: number): number {
    if (count !== this.count) {
      this.count = count;
      this.since = now;
    }
    return now - this.since;
  }
}

/** Sampling eight times per limit keeps the error of an {@link IdleWatch} within an eighth of it. */
export function tickInterval(...limits: number[]): number {
  return Math.max(MIN_INTERVAL, Math.min(...limits.map((limit) => limit || Infinity)) / 8);
}
