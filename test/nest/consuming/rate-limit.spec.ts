import { expect, test } from '@jest/globals';
import { AmqpConsumer, ManualSettlement, Retry } from '../../../lib/index.js';
import { onEvent, startApp } from '../../support/app.js';
import { dataOf, json, put, startBroker, take } from '../../support/broker.js';
import { deferred, Log, range, turn } from '../../support/events.js';

const HOURLY = { count: 3, per: 3_600_000 };

test('what may not start yet stays in the broker for other instances', async () => {
  const [broker, seen] = [await startBroker(), new Log()];
  await put(broker.url, 'p', ...range(10).map((n) => json(n)));
  await startApp(broker.url, [onEvent('p', seen.add, AmqpConsumer({ rateLimit: HOURLY }))]);
  await seen.count(3);
  expect([(await take(broker.url, 'p', 7)).map(dataOf), seen.items]).toEqual([range(10).slice(3), [0, 1, 2]]);
});

test('the backlog goes on as time passes', async () => {
  const [broker, seen] = [await startBroker(), new Log()];
  await put(broker.url, 'p', ...range(10).map((n) => json(n)));
  await startApp(broker.url, [onEvent('p', seen.add, AmqpConsumer({ rateLimit: { count: 2, per: 5 } }))]);
  expect(await seen.count(10)).toEqual(range(10));
});

test('retries count towards it', async () => {
  const broker = await startBroker();
  const handler = onEvent(
    'p',
    () => JSON.parse('{'),
    AmqpConsumer({ rateLimit: HOURLY }),
    Retry({ attempts: 9, delay: 0 }),
  );
  const { errors, server } = await startApp(broker.url, [handler, onEvent('later', () => {})]);
  await put(broker.url, 'p', json(1));
  await errors.count(3);
  for (const n of range(3)) await broker.deliver('later', n);
  expect(server.stats().p).toMatchObject({ failed: 3, waiting: 1 });
});

test('a batch counts as its messages', async () => {
  const [broker, seen] = [await startBroker(), new Log()];
  await put(broker.url, 'p', ...range(10).map((n) => json(n)));
  await startApp(broker.url, [
    onEvent('p', seen.add, AmqpConsumer({ rateLimit: HOURLY, batch: { size: 2, wait: 5 } })),
  ]);
  expect([await seen.count(2), (await take(broker.url, 'p', 7)).length]).toEqual([[[0, 1], [2]], 7]);
});

test.each([
  [{ count: 1 }, 'rateLimit.per is missing'],
  [{ count: 0, per: 1 }, 'rateLimit.count must be'],
])('%j is refused by name', (rateLimit, problem) => {
  expect(() => AmqpConsumer({ rateLimit } as any)).toThrow(problem);
});

test('it takes messages again after a long pause has given back the one that waited', async () => {
  const [broker, seen, gate] = [await startBroker(), new Log(), deferred()];
  await put(broker.url, 'p', json(0), json(1));
  const consumer = AmqpConsumer({ rateLimit: { count: 1, per: 5 }, concurrency: 1, prefetch: 4 });
  const { server } = await startApp(broker.url, [onEvent('p', (n) => (seen.add(n), gate.promise), consumer)]);
  while (server.stats().p.waiting === 0 || seen.items.length === 0) await turn();
  server.pause('p');
  gate.resolve();
  await take(broker.url, 'p');
  server.resume('p');
  await put(broker.url, 'p', json(2));
  expect(await seen.count(2)).toEqual([0, 2]);
});

test('it takes messages again after the one that waited for a retry was settled by hand', async () => {
  const [broker, runs] = [await startBroker(), new Log()];
  await put(broker.url, 'p', json(0), json(1));
  const handle = (n, context) => {
    runs.add({ n, context });
    throw new Error('no');
  };
  const consumer = AmqpConsumer({ rateLimit: { count: 1, per: 500 } });
  const { server } = await startApp(broker.url, [
    onEvent('p', handle, consumer, ManualSettlement(), Retry({ delay: 0 })),
  ]);
  const [{ context }] = await runs.count(1);
  while (server.stats().p.waiting === 0) await turn();
  await context.accept();
  expect((await runs.count(2))[1].n).toBe(1);
});
