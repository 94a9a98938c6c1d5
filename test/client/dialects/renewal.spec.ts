import { fireTimersOf, pendingDelays } from '../../support/package-timers.js';
import { expect, test } from '@jest/globals';
import { keepRenewed } from '../../../lib/client/dialects/renewal.js';
import { later } from '../../support/cleanup.js';

function renewUntil(expiresAt: number) {
  later(keepRenewed({ expiresAt, renew: () => Promise.resolve(expiresAt), onFailure: () => true }));
}

test('an invalid date is no expiry', () => {
  renewUntil(NaN);
  expect(pendingDelays()).toEqual([]);
});

test('what keeps coming back expired is renewed ever less often, but within the shortest lock', async () => {
  renewUntil(0);
  for (let round = 0; round < 8; round++) await Promise.resolve(fireTimersOf(pendingDelays()[0]));
  expect(pendingDelays()[0]).toBeGreaterThanOrEqual(1000);
  expect(pendingDelays()[0]).toBeLessThanOrEqual(2000);
});
