import { fireTimersOf, holdTimersOf, skipTime, stopTime } from '../support/package-timers.js';
import { expect, test } from '@jest/globals';
import { Turns } from '../../lib/timing/turns.js';

const LATE_LOOK = 50;
holdTimersOf(LATE_LOOK);
stopTime();

/** Puts work in line. Resolves when it starts; unless it `waits`, it ends a promise job later. */
const line = (turns: Turns, waits = false) =>
  new Promise<void>((started) => {
    const takeTurn = () => {
      turns.hold(takeTurn);
      if (!waits) void Promise.resolve().then(() => turns.release(takeTurn));
      started();
    };
    turns.request({ isInLine: false, takeTurn });
  });

async function quickWork(turns: Turns, count: number) {
  await Promise.all(Array.from({ length: count }, () => line(turns)));
  // A look that was planned before the streak was long enough is still to come.
  await new Promise(setImmediate);
}

/** Whether work that waits still holds up the next when the event loop turns. It ends with the late look if so. */
async function holdsUpTheNext(turns: Turns) {
  let hasStarted = false;
  const [first, next] = [line(turns, true), line(turns).then(() => (hasStarted = true))];
  await first;
  // The second turn is for a time slice that has just run out.
  for (let turn = 0; turn < 2; turn++) await new Promise(setImmediate);
  const wasHeldUp = !hasStarted;
  fireTimersOf(LATE_LOOK);
  await next;
  return wasHeldUp;
}

test('work that waits lets the next start at once', async () => {
  const turns = new Turns();
  await quickWork(turns, 500);
  expect(await holdsUpTheNext(turns)).toBe(false);
});

test('after a long streak of quick work, work that waits holds up the next until the late look', async () => {
  const turns = new Turns();
  await quickWork(turns, 1500);
  expect(await holdsUpTheNext(turns)).toBe(true);
  expect(await holdsUpTheNext(turns)).toBe(false);
});

test('each such delay takes a streak twice as long as the last', async () => {
  const turns = new Turns();
  await quickWork(turns, 1500);
  await holdsUpTheNext(turns);
  await quickWork(turns, 1500);
  expect(await holdsUpTheNext(turns)).toBe(false);
  await quickWork(turns, 2500);
  expect(await holdsUpTheNext(turns)).toBe(true);
});

test('work that is known to wait ends the streak', async () => {
  const turns = new Turns();
  await quickWork(turns, 1500);
  await turns.wait();
  expect(await holdsUpTheNext(turns)).toBe(false);
});

test('after a long streak, work that waits at the start of a time slice holds up nothing', async () => {
  const turns = new Turns();
  await quickWork(turns, 1500);
  skipTime(10);
  expect(await holdsUpTheNext(turns)).toBe(false);
});
