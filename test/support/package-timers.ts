// The package keeps Node's timers from the time it is loaded, out of the reach of fake ones. So this has to be loaded first.
import timers from 'node:timers';
import { afterAll } from '@jest/globals';

const { setTimeout, clearTimeout } = timers;
const pending = new Map<unknown, { action: () => void; delay: number }>();

Object.assign(timers, {
  setTimeout(action, delay) {
    const timer = setTimeout(() => (pending.delete(timer), action()), delay);
    pending.set(timer, { action, delay });
    return timer;
  },
  clearTimeout(timer) {
    pending.delete(timer);
    clearTimeout(timer);
  },
});
afterAll(() => void Object.assign(timers, { setTimeout, clearTimeout }));

/** Fires the package's pending timers that were set for this many milliseconds. */
export function fireTimersOf(delay: number) {
  for (const [timer, entry] of [...pending]) {
    if (entry.delay !== delay) continue;
    timers.clearTimeout(timer as NodeJS.Timeout);
    entry.action();
  }
}
