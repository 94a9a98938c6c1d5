// A duration from the environment is text, whatever its type says.
import { expect, test } from '@jest/globals';
import { now } from '../../lib/timing/clock.js';
import { Deadline, Deadlines } from '../../lib/timing/deadlines.js';
import { budget, ignore } from '../../lib/timing/waiting.js';

const HOUR = '3600000' as unknown as number;

test('a budget given as text is not spent at once', () => {
  expect(budget(HOUR)().timeout).toBeGreaterThan(HOUR / 2);
});

test('a deadline given as text lies that far ahead', () => {
  const [deadlines, deadline] = [new Deadlines(), new Deadline(ignore)];
  deadlines.watch(deadline, HOUR);
  deadline.cancelDeadline();
  deadlines.stopIdleTimers();
  expect(deadline.expiresAt - now()).toBeGreaterThan(HOUR / 2);
});
