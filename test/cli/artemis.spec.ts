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

test.each([[['a::b']], [['p', '--queue', 'a::b']]])('send %j takes the name as text', async (args) => {
  const broker = await startStandIn(OPENS.artemis);
  await runCommand(['send', ...args, '--url', broker.url]);
  expect(broker.messages.items).toMatchObject([{ address: 'a~3A~3Ab' }]);
});

test.each([
  [['a::b'], 'a~3A~3Ab.dlq', 'a~3A~3Ab'],
  [['q', '--from', 'a::b', '--to', 'c::d'], 'a~3A~3Ab', 'c~3A~3Ad'],
  [['a::b', '--broker-syntax'], 'b.dlq', 'a::b'],
])('redrive %j moves from %s to %s', async (args, from, to) => {
  const broker = await startStandIn(OPENS.artemis);
  const ended = runCommand(['dead-letters', 'redrive', ...args, '--limit', '1', '--url', broker.url]);
  await broker.deliver(from, json(1));
  expect([(await ended).code, broker.messages.items]).toMatchObject([0, [{ address: to }]]);
});
