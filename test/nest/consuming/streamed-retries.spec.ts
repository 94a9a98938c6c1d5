import { fireTimersOf } from '../../support/package-timers.js';
import { expect, test } from '@jest/globals';
import { AmqpConsumer, Retry } from '../../../lib/index.js';
import { onEvent, startApp } from '../../support/app.js';
import { put, startBroker } from '../../support/broker.js';
import { Log } from '../../support/events.js';
import { withSourceTraits } from '../../support/source-traits.js';

/** The first message fails once, with its body unread, and then waits for ten minutes at most. */
async function failOnce({ size = 1, concurrency = 1, traits = {} }) {
  const [broker, runs] = [await startBroker(), new Log()];
  await put(broker.url, 'p', { messageId: 'a', body: Buffer.alloc(size) });
  const handle = (_, context) => {
    runs.add(context.getMessage().messageId);
    if (runs.items.length === 1) throw new Error('down');
  };
  const handler = onEvent('p', handle, AmqpConsumer({ stream: true, concurrency }), Retry({ delay: 600_000 }));
  const started = await startApp(broker.url, [handler], { dialect: withSourceTraits(traits) });
  const [{ retryIn }] = await started.errors.count(1);
  expect(retryIn).toBeGreaterThanOrEqual(300_000);
  return { ...started, broker, runs, retryIn: retryIn! };
}

test.each([
  ['a queue', {}],
  ['a log', { isLog: true }],
])('a streamed message of %s waits for the delay of its retry', async (_, traits) => {
  const { server, runs, retryIn } = await failOnce({ traits });
  expect(server.stats().p).toMatchObject({ waiting: 1, released: 0 });
  fireTimersOf(retryIn);
  expect(await runs.count(2)).toEqual(['a', 'a']);
});

test.each([
  ['an id', { messageId: 'a' }],
  ['only an offset', { messageAnnotations: { 'x-stream-offset': 7n } }],
])('one of a log with %s is read again after its last attempt, and dead-lettered', async (_, fields) => {
  const [broker, runs, letters] = [await startBroker(), new Log(), new Log()];
  await put(broker.url, 'p', { ...fields, body: Buffer.from('whole') });
  const fail = async (body) => {
    runs.add(await body.toArray());
    throw new Error('no');
  };
  const handlers = [
    onEvent('p', fail, AmqpConsumer({ stream: true, deadLetter: { queue: 'dead' } }), Retry({ attempts: 1 })),
    onEvent('dead', (body) => letters.add(String(body)), AmqpConsumer({ raw: true })),
  ];
  await startApp(broker.url, handlers, { dialect: withSourceTraits({ isLog: true }) });
  expect(await letters.count(1)).toEqual(['whole']);
  expect(runs.items).toHaveLength(1);
});

test('its unread body holds up no other message meanwhile', async () => {
  const { broker, runs } = await failOnce({ size: 12 << 20, concurrency: 2 });
  await put(broker.url, 'p', { messageId: 'b', body: Buffer.alloc(1) });
  expect(await runs.count(2)).toEqual(['a', 'b']);
});

test('shutdown gives it back without that wait', async () => {
  const { app, server } = await failOnce({});
  await app.close();
  expect(server.stats().p.released).toBe(1);
});
