// The package keeps Node's timers from the time it is loaded, out of the reach of fake ones. So this has to be loaded first.
import { performance } from 'node:perf_hooks';
import timers from 'node:timers';
import { afterAll } from '@jest/globals';

const { setTimeout, clearTimeout } = timers;
const pending = new Map<unknown, { action: () => void; delay: number }>();
const heldDelays = new Set<number>();

Object.assign(timers, {
  setTimeout(action, delay) {
    const timer = setTimeout(() => (pending.delete(timer), action()), heldDelays.has(delay) ? 600_000 : delay);
    pending.set(timer, { action, delay });
    return timer;
  },
  clearTimeout(timer) {
    pending.delete(timer);
    clearTimeout(timer);
  },
});
const now = performance.now.bind(performance);
let skipped = 0;
let stoppedAt: number | undefined;
performance.now = () => (stoppedAt ?? now()) + skipped;
afterAll(() => {
  Object.assign(timers, { setTimeout, clearTimeout });
  Reflect.deleteProperty(performance, 'now');
});

/** Moves the package's clock on, and fires no timer. */
export const skipTime = (duration: number) => void (skipped += duration);

/** From here on only `skipTime` moves the package's clock. */
export const stopTime = () => void (stoppedAt = now());

/** Keeps the package's timers of this many milliseconds from firing by themselves. */
export const holdTimersOf = (delay: number) => void heldDelays.add(delay);

/** Fires the package's pending timers that were set for this many milliseconds. */
export function fireTimersOf(delay: number) {
  for (const [timer, entry] of [...pending]) {
    if (entry.delay !== delay) continue;
    timers.clearTimeout(timer as NodeJS.Timeout);
    entry.action();
  }
}

/** The milliseconds that the package's pending timers were set for. */
export const pendingDelays = () => [...pending.values()].map(({ delay }) => delay);
