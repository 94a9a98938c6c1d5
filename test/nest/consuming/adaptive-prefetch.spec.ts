import { expect, test } from '@jest/globals';
import { AdaptivePrefetch } from '../../../lib/nest/consuming/adaptive-prefetch.js';

/** A prefetch on a clock of the test's own. In a round its handlers wait, and then work on a whole window. */
function simulated() {
  let time = 1000;
  const prefetch = new AdaptivePrefetch(
    64,
    () => {},
    () => time,
  );
  const rounds = (count, { waiting, working, bytes = 100, fails = false }) => {
    for (let round = 0; round < count; round++) {
      prefetch.setStarved(waiting > 0);
      time += waiting;
      prefetch.setStarved(false);
      for (let left = prefetch.size, all = left; left > 0; left--) {
        time += working / all;
        if (fails) prefetch.onFailure();
        prefetch.onArrival(bytes);
      }
    }
    return prefetch.size;
  };
  return { prefetch, rounds, pass: (duration) => (time += duration) };
}

const FAR = { waiting: 20, working: 1 };

test('it grows to its limit while handlers wait for the network', () => {
  expect(simulated().rounds(10, FAR)).toBe(2048);
});

test.each([
  ['fourfold while handlers are mostly idle', FAR, 256],
  ['twofold while they are busy half the time', { waiting: 10, working: 10 }, 128],
])('a round makes it grow %s', (_, round, size) => {
  const { rounds } = simulated();
  // The first round has no wait before it to judge.
  expect([rounds(1, round), rounds(1, round)]).toEqual([64, size]);
});

test.each([
  ['handlers are busy', { waiting: 0, working: 40 }],
  ['messages only trickle in', { waiting: 1000, working: 500 }],
  ['handlers fail', { ...FAR, fails: true }],
])('it does not grow while %s', (_, round) => {
  expect(simulated().rounds(10, round)).toBe(64);
});

test('it shrinks again when messages wait for handlers', () => {
  const { rounds } = simulated();
  rounds(10, FAR);
  expect(rounds(6, { waiting: 0, working: 100 })).toBe(64);
});

test('it shrinks again when nothing arrives', () => {
  const { prefetch, rounds, pass } = simulated();
  rounds(10, FAR);
  pass(1000);
  prefetch.onTick();
  expect(prefetch.size).toBe(64);
});

test('it holds no more than 8 MiB', () => {
  expect(simulated().rounds(10, { ...FAR, bytes: 32 * 1024 })).toBe(256);
});

test('it shrinks at once when messages become large', () => {
  const { prefetch, rounds } = simulated();
  rounds(10, FAR);
  for (let count = 0; count < 9; count++) prefetch.onArrival(1024 * 1024);
  expect(prefetch.size).toBe(64);
});
