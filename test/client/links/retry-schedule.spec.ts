import { skipTime, stopTime } from '../../support/package-timers.js';
import { expect, test } from '@jest/globals';
import { LinkError } from '../../../lib/client/index.js';
import { RetrySchedule } from '../../../lib/client/options/error-policy.js';

test.each([
  ['are forgotten', 60_000, 0],
  ['still count', 10, undefined],
])('after a reconnect the failures of a link %s if it had been up for %i ms', (_, upFor, wait) => {
  stopTime();
  const [schedule, error] = [new RetrySchedule({ maxRetries: 1, delay: 0 }, 'link'), new LinkError('ended')];
  schedule.succeeded();
  expect(schedule.next(error, true)).toBe(0);
  schedule.succeeded();
  skipTime(upFor);
  schedule.succeeded();
  expect(schedule.next(error, true)).toBe(wait);
});
