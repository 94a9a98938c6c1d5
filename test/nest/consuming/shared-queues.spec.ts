import { expect, test } from '@jest/globals';
import { MessageRejected } from '../../../lib/index.js';
import { AddressBook, mergeAll } from '../../../lib/nest/address-book.js';
import { done, onEvent, startApp } from '../../support/app.js';
import { startBroker } from '../../support/broker.js';
import { OPENS, startStandIn } from '../../support/stand-in.js';

const start = (url, a, b) => startApp(url, [onEvent('a', () => {}), onEvent('b', () => {})], { addresses: { a, b } });
const billing = { topic: 'orders', subscription: 'billing' };

test.each([
  ['a subscription and the queue of its name', billing, { queue: 'orders.billing' }],
  [
    'two subscriptions that differ in where the dot is',
    { topic: 'a.b', subscription: 'c' },
    { topic: 'a', subscription: 'b.c' },
  ],
  ['a queue and its raw address', { queue: 'q' }, '/queues/q'],
])('%s are refused at the start', async (_, a, b) => {
  await expect(start((await startBroker()).url, a, b)).rejects.toThrow(/"a" .* and "b" .* are one queue on embedded/);
});

test('two subscriptions that Artemis knows by one name are refused', async () => {
  const { url } = await startStandIn(OPENS.artemis);
  const started = start(url, { topic: 'a.b', subscription: 'c' }, { topic: 'a', subscription: 'b.c' });
  await expect(started).rejects.toThrow('one queue on artemis');
});

test('a subscription and a queue that Artemis keeps apart start, with a warning about their dead letters', async () => {
  const { lines } = await start((await startStandIn(OPENS.artemis)).url, billing, { queue: 'orders.billing' });
  expect(lines.items).toContainEqual(expect.stringMatching(/^warn: .*dead letters in queue "orders.billing.dlq"/));
});

test('two links on one queue start if each has its own selector', async () => {
  const { url } = await startBroker();
  const { server } = await start(url, { queue: 'q', selector: 'n = 1' }, { address: '/queues/q', selector: 'n = 2' });
  expect(server.health().ready).toBe(true);
});

test("a queue's redrive leaves the dead letters of the unnamed subscription to the topic of its name", async () => {
  const broker = await startBroker();
  const handlers = ['news', 'orders'].map((pattern) => onEvent(pattern, () => Promise.reject(new MessageRejected())));
  const { client, errors } = await startApp(broker.url, handlers, { addresses: { news: { topic: 'orders' } } });
  for (const pattern of ['news', 'orders']) await done(client.emit(pattern, 1));
  await broker.waitForMessages('orders.dlq', 2);
  expect(await client.redriveDeadLetters('orders', { limit: 2 })).toBe(1);
  expect(String((await errors.find(({ scope }) => scope === 'link')).error)).toContain('1 of a subscription');
});

test('20,000 patterns with a binding each share a queue with all of them', () => {
  const bindings = Array.from({ length: 20_000 }, (_, index) => ({ exchange: 'x', key: `k${index}` }));
  const addresses = Object.fromEntries(bindings.map((binding) => [binding.key, { queue: 'q', bindings: [binding] }]));
  const book = new AddressBook({ url: 'amqp://localhost', addresses });
  expect(mergeAll(bindings.map(({ key }) => book.placeOf(key).address))).toEqual({ queue: 'q', bindings });
});

test.each([
  [{ queue: 'q' }, { type: 'classic', arguments: { 'x-max-priority': 9 } }, undefined],
  [{ topic: 't', subscription: 's' }, { arguments: { 'x-single-active-consumer': true } }, undefined],
  [{ queue: 'q' }, { offset: 'first' }, { type: 'stream' }],
])('a pattern at %j declares it as another with %j would', (node, asked, declared) => {
  const book = new AddressBook({ url: 'amqp://localhost', addresses: { plain: node, other: { ...node, ...asked } } });
  expect(book.placeOf('plain').address).toEqual({ ...node, ...(declared ?? asked) });
  expect(book.placeOf('other').address).toEqual({ ...node, ...asked });
});

const NO_ROUTE = { 'x-dead-letter-exchange': null };

test.each([
  [{}, { type: 'classic', arguments: NO_ROUTE }],
  [{ type: 'quorum' as const }, { type: 'quorum', arguments: NO_ROUTE }],
  [{ arguments: { 'x-max-priority': 9 } }, { type: 'classic', arguments: { 'x-max-priority': 9 } }],
])('all patterns of a queue with the envelope declare it alike if one has %j', (asked, declared) => {
  const node = { queue: 'q', envelope: 'nest-rmq' as const };
  const addresses = { enveloped: node, bare: { queue: 'q' }, asking: { ...node, ...asked } };
  const book = new AddressBook({ url: 'amqp://localhost', addresses });
  for (const pattern of [...Object.keys(addresses), 'q'])
    expect(book.placeOf(pattern).address).toEqual({ queue: 'q', ...declared });
});
