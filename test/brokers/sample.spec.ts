import { expect, test } from '@jest/globals';
import { run } from '../support/outside-app.mjs';

test('the sample runs on the broker at AMQP_URL', async () => {
  const output = await run('.', 'npm', 'start');
  expect(output).not.toContain('dialect "embedded"');
  for (const line of [
    'total is 2100',
    'pick 1 x cup',
    'breaks its contract: lines: should not be empty',
    'refused: id: should not be empty',
    'on attempt 2',
    'dlq has {"id":"order-2"',
    'ship has {"id":"order-1","attempt":2}',
    'ledger has {"bookings":2,"cents":2100}',
  ]) {
    expect(output).toContain(line);
  }
}, 120_000);
