import { text } from 'node:stream/consumers';
import { expect, test } from '@jest/globals';
import { BadRequestException } from '@nestjs/common';
import { RpcException } from '@nestjs/microservices';
import { AmqpConsumer, BreakerOpenError, MessageRejected, Retry } from '../../../lib/index.js';
import { done, onEvent, onRequest, startApp } from '../../support/app.js';
import { json, put, startBroker } from '../../support/broker.js';
import { failureOf, Log, range } from '../../support/events.js';

const BREAKER = { failures: 3, wait: 5, maxWait: 20 };

/** A backlog of numbers for a handler whose database is down until the test says otherwise. */
async function outage(count, { consumer = {}, options = {}, isPoison = (n) => n < 0, isDown = true } = {}) {
  const [broker, handled, changes, runs] = [await startBroker(), new Log(), new Log(), new Log()];
  const database = { isDown };
  await put(broker.url, 'p', ...range(count).map((n) => json(n)));
  const handle = async (data, context) => {
    const numbers = [(consumer as any).stream ? Number(await text(data)) : data].flat();
    runs.add({ numbers, attempt: context.getAttempt() });
    if (database.isDown || numbers.some(isPoison)) throw new Error('no database');
    numbers.forEach(handled.add);
  };
  const errors = new Log();
  const app = await startApp(broker.url, [onEvent('p', handle, AmqpConsumer(consumer))], {
    breaker: BREAKER,
    retry: { delay: 100 },
    errorHooks: [{ onError: errors.add, onBreaker: changes.add }],
    ...options,
  });
  const failedProbes = (probes) => changes.until((all) => all.filter(({ state }) => state === 'open').length > probes);
  return { ...app, broker, handled, changes, runs, errors, database, failedProbes };
}

test('a backlog of 10,000 outlasts an outage without a dead letter', async () => {
  const { database, failedProbes, handled, broker } = await outage(10_000);
  await failedProbes(20);
  database.isDown = false;
  expect([new Set(await handled.count(10_000)).size, broker.deadLetters('p')]).toEqual([10_000, []]);
});

test('one poison message in a hundred never opens it', async () => {
  const isPoison = (n) => n % 100 === 0;
  const { changes, broker } = await outage(3000, { isPoison, isDown: false });
  await broker.waitForMessages('p.dlq', 30, { timeout: 20_000 });
  expect(changes.items).toEqual([]);
});

test('probes spend no attempts and give nothing back', async () => {
  const { failedProbes, runs, server } = await outage(4);
  await failedProbes(12);
  expect([Math.max(...runs.items.map(({ attempt }) => attempt)) <= 2, server.stats().p]).toMatchObject([
    true,
    { released: 0, deadLettered: 0 },
  ]);
});

test('it probes with one message at a time, at growing intervals', async () => {
  const { failedProbes, changes, runs } = await outage(100, { consumer: { concurrency: 1 } });
  await failedProbes(3);
  const waits = changes.items.filter(({ state }) => state === 'open').map(({ retryIn }) => retryIn);
  const probes = changes.items.filter(({ state }) => state === 'half-open').length;
  expect(waits.slice(0, 4)).toEqual([5, 10, 20, 20]);
  expect(runs.items.length - BREAKER.failures - probes).toBeLessThanOrEqual(1);
});

test('poison messages that fill the prefetch do not keep it open', async () => {
  const { handled, broker } = await outage(10, { consumer: { prefetch: 4 }, isPoison: (n) => n < 4, isDown: false });
  expect((await handled.count(6)).sort()).toEqual([4, 5, 6, 7, 8, 9]);
  expect(await broker.waitForMessages('p.dlq', 4)).toHaveLength(4);
});

test('poison messages that fill the rate limit do not keep it open', async () => {
  const consumer = { rateLimit: { count: 1, per: 5 }, breaker: { ...BREAKER, failures: 1 } };
  const { handled } = await outage(4, { consumer, isPoison: (n) => n < 2, isDown: false });
  expect((await handled.count(2)).sort()).toEqual([2, 3]);
});

test('streamed poison messages that fill the prefetch do not keep it open', async () => {
  const consumer = { stream: true, breaker: { ...BREAKER, failures: 1 } };
  const { handled } = await outage(4, { consumer, isPoison: (n) => n < 3, isDown: false });
  expect(await handled.count(1)).toEqual([3]);
});

test('a poison message at the head of the only key does not keep it open', async () => {
  const consumer = { orderBy: () => 'k', breaker: { failures: 1, wait: 1, maxWait: 1 } };
  const { handled } = await outage(3, { consumer, isPoison: (n) => n === 0, isDown: false });
  expect(await handled.count(2)).toEqual([1, 2]);
});

test('each key keeps its order through an outage', async () => {
  const { database, failedProbes, handled } = await outage(200, { consumer: { orderBy: (n) => n % 5 } });
  await failedProbes(8);
  database.isDown = false;
  const all = await handled.count(200);
  const ofKey = (numbers, key) => numbers.filter((n) => n % 5 === key);
  expect(range(5).map((key) => ofKey(all, key))).toEqual(range(5).map((key) => ofKey(range(200), key)));
});

test('streamed messages keep the order of their keys through an outage', async () => {
  const orderBy = (_, { messageId }) => parseInt(messageId.split(':').pop(), 36) % 4;
  const consumer = { stream: true, concurrency: 4, orderBy, breaker: { ...BREAKER, failures: 1 } };
  const { database, failedProbes, handled } = await outage(32, { consumer });
  await failedProbes(16);
  database.isDown = false;
  const all = await handled.count(32);
  const ofKey = (numbers, key) => numbers.filter((n) => n % 4 === key);
  expect(range(4).map((key) => ofKey(all, key))).toEqual(range(4).map((key) => ofKey(range(32), key)));
});

test('batches outlast an outage too', async () => {
  const { database, failedProbes, handled, broker } = await outage(100, { consumer: { batch: { size: 10 } } });
  await failedProbes(5);
  database.isDown = false;
  expect([(await handled.count(100)).length, broker.deadLetters('p')]).toEqual([100, []]);
});

test('batches whose retries wait in the broker open it too', async () => {
  const consumer = { batch: { size: 10 } };
  const options = { retry: { delay: 100, inBrokerFrom: 100 } };
  const { database, failedProbes, handled, broker } = await outage(100, { consumer, options });
  await failedProbes(2);
  database.isDown = false;
  expect([(await handled.count(100)).length, broker.deadLetters('p')]).toEqual([100, []]);
});

test.each([
  ['a validation failure', new BadRequestException('no'), {}],
  ['a chosen outcome', new MessageRejected(), {}],
  ['an error that when refuses', new Error('no'), { when: (error) => error.code === 'ECONNREFUSED' }],
])('%s does not count', async (_, error, more) => {
  const broker = await startBroker();
  const handler = onEvent('p', () => Promise.reject(error), Retry({ attempts: 1 }));
  const { server } = await startApp(broker.url, [handler], { breaker: { failures: 2, wait: 60_000, ...more } });
  for (const n of range(4)) await broker.deliver('p', n);
  expect(server.stats().p).toMatchObject({ breaker: 'closed', deadLettered: 4 });
});

test('an error that is meant for the caller does not count', async () => {
  const handler = onRequest('p', () => Promise.reject(new RpcException('no such order')));
  const { server, client } = await startApp((await startBroker()).url, [handler], { breaker: { failures: 1 } });
  await failureOf(done(client.send('p', 1)));
  expect(server.stats().p.breaker).toBe('closed');
});

test('an open breaker shows in the hooks, the log, health and stats, and leaves the service ready', async () => {
  const { server, errors, lines } = await outage(10, { consumer: { breaker: { failures: 2, wait: 60_000 } } });
  await errors.find(({ error }) => error instanceof BreakerOpenError);
  expect([server.health(), server.stats().p.breaker]).toMatchObject([
    { ready: true, consumers: { p: { breaker: 'open' } } },
    'open',
  ]);
  expect(lines.items).toContainEqual(expect.stringMatching(/^warn: The breaker of "p" is open.*no database/));
});

test('an opening names the patterns that share the queue, since they are held up too', async () => {
  const broker = await startBroker();
  await put(broker.url, 'q', json(1, { subject: 'a' }));
  const handlers = [onEvent('a', () => Promise.reject(new Error('no'))), onEvent('b', () => {})];
  const addresses = { a: { queue: 'q' }, b: { queue: 'q' } };
  const { errors } = await startApp(broker.url, handlers, { addresses, breaker: { failures: 1 } });
  expect((await errors.find(({ error }) => error instanceof BreakerOpenError)).error.message).toContain('holds up "b"');
});

test('it goes on probing after a cut', async () => {
  const { broker, database, failedProbes, handled } = await outage(20);
  await failedProbes(2);
  broker.disconnectAll();
  database.isDown = false;
  expect(new Set(await handled.count(20)).size).toBe(20);
});

test('shutdown while it is open leaves every message in the queue', async () => {
  const { app, broker, failedProbes } = await outage(20);
  await failedProbes(2);
  await app.close();
  expect(broker.counts('p')).toMatchObject({ ready: 20 });
});

test('a handler can turn off the breaker of the module', async () => {
  const { broker, server } = await outage(5, { consumer: { breaker: false } });
  await broker.waitForMessages('p.dlq', 5);
  expect(server.stats().p.breaker).toBeUndefined();
});

test('without one, a run of dead letters logs one line that names the option', async () => {
  const { broker, lines } = await outage(30, { options: { breaker: undefined } });
  await broker.waitForMessages('p.dlq', 30);
  expect(lines.items.filter((line) => line.includes('breaker: true'))).toHaveLength(1);
});
