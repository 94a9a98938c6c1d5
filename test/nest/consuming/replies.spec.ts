import { describe, expect, test } from '@jest/globals';
import { concat, interval, map, NEVER, Observable, of, range as numbers, Subject } from 'rxjs';
import { decodeMessage } from '../../../lib/engine/index.js';
import { AcceptOn, AmqpTransactional, CallerGoneError, DeliveryLostError, Retry } from '../../../lib/index.js';
import { all, done, onEvent, onRequest, startApp, startClient } from '../../support/app.js';
import { startBroker, startProxy } from '../../support/broker.js';
import { failureOf, Log } from '../../support/events.js';

const GONE = { replyTo: '/queues/temporary.gone' };
const INTERNAL = { status: 'error', message: 'Internal server error' };

describe.each(['broker', 'deferred'] as const)('in mode %s', (mode) => {
  test('a caller is not told of success when an emit is refused', async () => {
    const handler = onRequest('pay', () => (client.emit('ledger', 1), 'paid'), AmqpTransactional({ mode }));
    const addresses = { ledger: '/queues/temporary.missing' };
    const { client } = await startApp((await startBroker()).url, [handler], { addresses });
    expect(await failureOf(done(client.send('pay', 1)))).toEqual(INTERNAL);
  });

  test('the work commits once although its caller is gone', async () => {
    const broker = await startBroker();
    const handler = onRequest('pay', () => (client.emit('ledger', 1), of(1, 2)), AmqpTransactional({ mode }), Retry());
    const { client } = await startApp(broker.url, [handler]);
    expect([await broker.deliver('pay', 1, GONE), broker.messages('ledger').length]).toEqual(['accepted', 1]);
  });

  test('the work commits although its result cannot be encoded', async () => {
    const broker = await startBroker();
    const handler = onRequest('pay', () => (client.emit('ledger', 1), 1n), AmqpTransactional({ mode }));
    const { client } = await startApp(broker.url, [handler]);
    await failureOf(done(client.send('pay', 1)));
    expect(broker.messages('ledger')).toHaveLength(1);
  });
});

test("a request's Observable whose caller is gone fails with CallerGoneError, and is not tried again", async () => {
  const broker = await startBroker();
  const { errors } = await startApp(broker.url, [onRequest('p', () => concat(of(1), NEVER), Retry())]);
  expect(await broker.deliver('p', 1, GONE)).toBe('dead-lettered');
  expect(await errors.find(({ scope }) => scope === 'handler')).toMatchObject({
    error: expect.any(CallerGoneError),
    attempt: 1,
  });
});

test('@AcceptOn can let a request go whose caller is gone', async () => {
  const broker = await startBroker();
  await startApp(broker.url, [onRequest('p', () => interval(1), AcceptOn(CallerGoneError))]);
  expect(await broker.deliver('p', 1, GONE)).toBe('accepted');
});

test("an event's Observable runs to its end although its replies go nowhere", async () => {
  const [broker, rest, lines] = [await startBroker(), new Subject(), new Log()];
  const proxy = await startProxy(broker.url, lines.add);
  const { client } = await startApp(proxy.url, [onEvent('p', () => concat(of(1), rest))]);
  const fate = broker.deliver('p', 1, GONE);
  await lines.find((line) => line.includes('"broker"') && line.includes('"disposition"'));
  await done(client.emit('a round trip after the refusal', 1));
  expect(rest.observed).toBe(true);
  rest.complete();
  expect(await fate).toBe('accepted');
});

test('a stream that overflows the send buffer ends with an error at the caller', async () => {
  const broker = await startBroker();
  await startApp(broker.url, [onRequest('p', () => numbers(0, 50))], { maxBufferedMessages: 10 });
  expect(await failureOf(all(startClient(broker.url).send('p', 1)))).toEqual(INTERNAL);
});

test('a stream of which the broker refuses one value does not end as a success', async () => {
  const broker = await startBroker();
  const proxy = await startProxy(broker.url);
  await startApp(proxy.url, [onRequest('p', () => of(1, 2, 3))]);
  void proxy.once(
    ({ body }, from) => from === 'broker' && body?.kind === 'disposition',
    (frame) => ({ ...frame, body: { ...(frame.body as any), state: { kind: 'rejected' } } }),
  );
  expect(await failureOf(all(startClient(broker.url).send('p', 1)))).toEqual(INTERNAL);
});

test('each value of a stream is sent as it was when the handler gave it', async () => {
  const row = { n: 0 };
  const handler = onRequest('p', () => numbers(1, 3).pipe(map((n) => Object.assign(row, { n }))));
  const { client } = await startApp((await startBroker()).url, [handler]);
  expect(await all(client.send('p', 1))).toEqual([{ n: 1 }, { n: 2 }, { n: 3 }]);
});

test('a caller is not told of success when another handler of the event has failed', async () => {
  const handlers = [onEvent('p', () => 'ok'), onEvent('p', () => Promise.reject(new Error('no')))];
  const { client } = await startApp((await startBroker()).url, handlers);
  expect(await failureOf(done(client.send('p', 1)))).toEqual(INTERNAL);
});

test('a reply leaves after the commit of its transaction', async () => {
  const [broker, sent] = [await startBroker(), new Log()];
  const proxy = await startProxy(broker.url);
  proxy.intercept((frame, from) => {
    if (from === 'client' && frame.body?.kind === 'transfer') sent.add(decodeMessage(frame.payload!).correlationId);
    return frame;
  });
  await startApp(proxy.url, [onRequest('p', () => 'ok', AmqpTransactional())]);
  await done(startClient(broker.url).send('p', 1));
  // The declare and the discharge have no correlation id.
  expect(sent.items.findIndex((id) => id !== undefined)).toBeGreaterThanOrEqual(2);
});

test('a value that cannot be encoded does not stop the work, and its caller is told at once', async () => {
  const [broker, rest] = [await startBroker(), new Subject()];
  const { client } = await startApp(broker.url, [onRequest('p', () => concat(of(1n), rest))]);
  expect([await failureOf(all(client.send('p', 1))), rest.observed]).toEqual([INTERNAL, true]);
  rest.complete();
});

test('a serializer sees each value of a stream once', async () => {
  let count = 0;
  const serializer = { serialize: (packet) => ('response' in packet ? { ...packet, response: ++count } : packet) };
  const { client } = await startApp((await startBroker()).url, [onRequest('p', () => of('a', 'b', 'c'))], {
    serializer,
  });
  expect(await all(client.send('p', 1))).toEqual([1, 2, 3]);
});

test('a stream whose link is lost leaves the answer to its redelivery', async () => {
  const [broker, streams, values] = [await startBroker(), new Log(), new Log()];
  const proxy = await startProxy(broker.url);
  await startApp(proxy.url, [onRequest('p', () => new Observable(streams.add))]);
  const finished = startClient(broker.url).send('p', 1).forEach(values.add);
  await streams.count(1);
  proxy.cut();
  for (const [index, stream] of (await streams.count(2)).entries()) {
    stream.next(index);
    stream.complete();
  }
  await finished;
  expect(values.items).toEqual([1]);
});

test.each([
  ['its first value', [5000, 1]],
  ['a later value', [1, 5000, 1]],
])('a stream fails at a caller for which %s is too large', async (_, lengths) => {
  const broker = await startBroker();
  const values = lengths.map((length) => 'x'.repeat(length));
  await startApp(broker.url, [onRequest('p', () => of(...values))]);
  const client = startClient(broker.url, { maxMessageSize: 2000, errorHooks: [{ onError() {} }] });
  expect(await failureOf(all(client.send('p', 1)))).toBeInstanceOf(DeliveryLostError);
});

test.each(['release', 'modify'])(
  'a request that its handler gives back by %s is answered by its next run',
  async (how) => {
    let runs = 0;
    const handler = onRequest('p', (_, context) => (++runs === 1 ? context[how]() : 'done'));
    const { client } = await startApp((await startBroker()).url, [handler]);
    expect(await all(client.send('p', 1))).toEqual(['done']);
  },
);
