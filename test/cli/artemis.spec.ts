// The commands on a stand-in for Artemis, whose names have a syntax and whose subscriptions share their topic's address.
import { expect, test } from '@jest/globals';
import { json } from '../support/broker.js';
import { OPENS, startStandIn } from '../support/stand-in.js';
import { runCommand } from './command-process.js';

test('a redrive from a shared queue takes only the dead letters of its own subscription', async () => {
  const broker = await startStandIn(OPENS.artemis);
  const args = ['t', '--subscription', 'billing', '--from', 'dead', '--limit', '1', '--url', broker.url];
  const ended = runCommand(['dead-letters', 'redrive', ...args]);
  const sources = ['t', '/topics/t/subscriptions/audit', '/topics/t/subscriptions/billing'];
  const from = (source) => json(1, { messageId: source, applicationProperties: { 'dead-letter-source': source } });
  await broker.deliver('dead', ...sources.map(from));
  expect((await ended).stderr).toContain('Left out: 2 dead letters');
  expect(broker.messages.items).toMatchObject([{ address: 't::t.billing:global', message: { messageId: sources[2] } }]);
});
