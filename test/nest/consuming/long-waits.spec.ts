import { expect, test } from '@jest/globals';
import { AmqpConsumer, Retry } from '../../../lib/index.js';
import { onEvent, onRequest, startApp } from '../../support/app.js';
import { json, put, startBroker } from '../../support/broker.js';
import { Log } from '../../support/events.js';
import { withSourceTraits } from '../../support/source-traits.js';

const LONG = { attempts: 2, delay: 20, inBrokerFrom: 1 };
const CANNOT_WAIT = { dialect: withSourceTraits({ inlet: undefined }) };

test.each([
  ['can', {}],
  ['cannot', CANNOT_WAIT],
])("a handler's long wait keeps the order that its sibling asks for, where the broker %s wait", async (_, options) => {
  const [broker, seen] = [await startBroker(), new Log()];
  await put(broker.url, 'p', json(1), json(2));
  const failOnce = (n) => {
    seen.add(n);
    if (seen.items.length === 1) throw new Error('down');
  };
  const ordering = onEvent('p', () => {}, AmqpConsumer({ orderBy: () => 'k' }));
  await startApp(broker.url, [ordering, onEvent('p', failOnce, Retry(LONG))], options);
  expect(await seen.count(3)).toEqual([1, 1, 2]);
});

test.each([
  ['in a broker that can', {}, 2],
  ['here if the broker cannot', CANNOT_WAIT, 1],
])('an event for a request handler waits %s, and runs out of attempts', async (_, options, arrivals) => {
  const broker = await startBroker();
  await put(broker.url, 'p', json(1));
  const failing = onRequest('p', () => JSON.parse('{'));
  const { errors, server } = await startApp(broker.url, [failing], { ...options, retry: LONG });
  expect((await errors.count(2)).map(({ action }) => action)).toEqual(['retry', 'dead-letter']);
  expect(server.stats().p.received).toBe(arrivals);
});

test('a constant long wait takes place in the broker also when attempts have no end', async () => {
  const [broker, seen] = [await startBroker(), new Log()];
  await put(broker.url, 'p', json('{'), json('1'));
  const forEver = Retry({ attempts: Infinity, delay: 600_000, factor: 1 });
  await startApp(broker.url, [
    onEvent('p', (text) => seen.add(JSON.parse(text)), forEver, AmqpConsumer({ prefetch: 1 })),
  ]);
  expect(await seen.count(1)).toEqual([1]);
});

test('inBrokerFrom: Infinity keeps even waits without a bound here', async () => {
  const retry = { attempts: Infinity, maxDelay: Infinity, inBrokerFrom: Infinity };
  const { server } = await startApp((await startBroker()).url, [onEvent('p', () => {})], { ...CANNOT_WAIT, retry });
  expect(server.health().ready).toBe(true);
});
