import { expect, test } from '@jest/globals';
import { leadsBackTo } from '../../../lib/nest/consuming/dead-letter-loops.js';
import { onEvent, startApp, startClient } from '../../support/app.js';
import { put, startBroker } from '../../support/broker.js';

const BROKEN = { body: Buffer.from('{'), contentType: 'application/json' };

test.each([
  ['queue', { queue: 'failed' }, {}, 'failed.dlq'],
  ['topic', { topic: 'dead' }, { failed: { topic: 'dead', subscription: 'log' } }, 'dead.log.dlq'],
])("what fails again on the server's dead-letter %s does not go round", async (_, deadLetter, addresses, end) => {
  const broker = await startBroker();
  const handlers = [onEvent('p', () => {}), onEvent('failed', () => {})];
  const { server } = await startApp(broker.url, handlers, { deadLetter, addresses });
  await put(broker.url, 'p', BROKEN);
  expect(await broker.waitForMessages(end)).toHaveLength(1);
  expect(server.stats().failed.failed).toBe(1);
});

test('nor does what an observer of it rejects', async () => {
  const broker = await startBroker();
  await put(broker.url, 'failed', { body: 'text' });
  const client = startClient(broker.url, { deadLetter: { queue: 'failed' } });
  client.observe('failed').subscribe((delivery) => void delivery.reject());
  expect(await broker.waitForMessages('failed.dlq')).toHaveLength(1);
});

test.each<[any, any, boolean]>([
  [{ queue: 'a' }, { queue: 'b' }, false],
  [{ queue: 'a' }, { address: '/queues/a' }, true],
  [{ address: 'a' }, { queue: 'a' }, true],
  [{ topic: 'a' }, { queue: 'a' }, false],
  [{ topic: 'a.#' }, { topic: 'a.dead' }, true],
  [{ topic: 'a.#' }, { topic: 'a.dead', exchange: 'other' }, false],
  [{ queue: 'a', bindings: [{ exchange: 'x', key: '*' }] }, { topic: 'dead', exchange: 'x' }, true],
  [{ queue: 'a', bindings: [{ exchange: 'x', type: 'fanout' }] }, { topic: 'dead', exchange: 'x' }, true],
  [{ queue: 'a', bindings: [{ exchange: 'x', key: 'live' }] }, { topic: 'dead', exchange: 'x' }, false],
])('%j gets what is sent to %j: %s', (source, target, expected) => {
  expect(leadsBackTo(source, target, { fields: { source: { address: '/queues/a' } } } as any)).toBe(expected);
});
