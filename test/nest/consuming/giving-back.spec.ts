import { gzipSync } from 'node:zlib';
import { expect, jest, test } from '@jest/globals';
import { bufferCount, firstValueFrom } from 'rxjs';
import { encodeMessage } from '../../../lib/codec/message-writer.js';
import { AmqpConsumer, DecodeError, MessageReleased, Retry } from '../../../lib/index.js';
import { ReturnPacer } from '../../../lib/nest/consuming/return-pacer.js';
import { done, onEvent, startApp, startClient } from '../../support/app.js';
import { dataOf, json, open, put, startBroker, startProxy, take } from '../../support/broker.js';
import { later } from '../../support/cleanup.js';
import { deferred, Log, range } from '../../support/events.js';
import { withSourceTraits } from '../../support/source-traits.js';
import { OPENS, startStandIn } from '../../support/stand-in.js';

/**
 * Pauses a pattern whose first message is still running, and returns once the pause has become a long one. The pattern
 * `sign` of the same server shows that: it is paused later, and nothing keeps it from giving back.
 */
async function pausedWithBacklog(backlog, consumer = {}, traits = {}) {
  const [broker, seen, gate] = [await startBroker(), new Log(), deferred()];
  await put(broker.url, 'p', json(0), ...backlog);
  await put(broker.url, 'sign', json(0), json('given back'));
  const handle = (n) => (seen.add(n), gate.promise);
  const handlers = [onEvent('p', handle, AmqpConsumer(consumer)), onEvent('sign', handle)];
  const options = { concurrency: 1, prefetch: 10, dialect: withSourceTraits(traits, 'p') };
  const { server, client } = await startApp(broker.url, handlers, options);
  await seen.count(2);
  await done(client.emit('a round trip, for the backlog to arrive', 1));
  server.pause('p');
  server.pause('sign');
  await take(broker.url, 'sign');
  return { broker, server, gate };
}

test('a short pause gives nothing back', async () => {
  const [broker, seen, gate] = [await startBroker(), new Log(), deferred()];
  await put(broker.url, 'p', ...range(3).map((n) => json(n)));
  const { server } = await startApp(broker.url, [onEvent('p', (n) => (seen.add(n), gate.promise))], {
    concurrency: 1,
    prefetch: 3,
  });
  await seen.count(1);
  for (let count = 0; count < 30; count++) for (const action of ['pause', 'resume']) server[action]('p');
  gate.resolve();
  expect([await seen.count(3), server.stats().p.released]).toEqual([range(3), 0]);
});

test.each([
  ['messages with a key', { orderBy: () => 'k' }, {}],
  ['the messages of a log', {}, { isLog: true }],
  ['redeliveries, where releases count', {}, { deliveryLimit: 20, countsReleases: true }],
])('a long pause keeps %s', async (_, consumer, traits) => {
  const { server, gate } = await pausedWithBacklog([json(1), json(2)], consumer, traits);
  expect(server.stats().p).toMatchObject({ waiting: 2, released: 0 });
  gate.resolve();
});

test('a long pause gives back a first delivery, where releases count', async () => {
  const traits = { deliveryLimit: 20, countsReleases: true };
  const { broker, gate } = await pausedWithBacklog([json(1, { firstAcquirer: true })], {}, traits);
  expect((await take(broker.url, 'p')).map(dataOf)).toEqual([1]);
  gate.resolve();
});

test('a key keeps its order when a handler fails during a pause', async () => {
  const [broker, handled] = [await startBroker(), new Log()];
  await put(broker.url, 'p', ...range(4).map((n) => json(n)));
  const handle = (n, context) => {
    if (n > 0 || context.getAttempt() > 1) return handled.add(n);
    server.pause('p');
    throw new Error('down');
  };
  const { server, errors } = await startApp(broker.url, [onEvent('p', handle, AmqpConsumer({ orderBy: () => 'k' }))]);
  await errors.count(1);
  server.resume('p');
  expect(await handled.count(4)).toEqual(range(4));
});

test('a message that is released on a log runs again here', async () => {
  const [lines, calls] = [new Log<string>(), new Log()];
  const broker = await startBroker({ log: lines.add });
  const handle = () => (calls.add(1), calls.items.length === 1 && Promise.reject(new MessageReleased()));
  await startApp(broker.url, [onEvent('p', handle)], { dialect: withSourceTraits({ isLog: true }) });
  await broker.deliver('p', 1);
  expect([calls.items.length, lines.items.filter((line) => line.includes('released'))]).toEqual([2, []]);
});

test('a message that is released on a log while a sibling is tried again starts afresh', async () => {
  const [broker, attempts] = [await startBroker(), new Log()];
  let releases = 0;
  const releasing = onEvent('p', () => releases++ === 0 && Promise.reject(new MessageReleased()));
  const failing = onEvent('p', (_, context) => {
    attempts.add(context.getAttempt());
    if (attempts.items.length === 1) throw new Error('no');
  });
  await startApp(broker.url, [releasing, failing], { dialect: withSourceTraits({ isLog: true }) });
  expect([await broker.deliver('p', 1), releases, attempts.items]).toEqual(['accepted', 2, [1, 2, 1]]);
});

test('the attempts at a streamed body are counted where the broker does not count', async () => {
  const [broker, attempts] = [await startBroker(), new Log()];
  const proxy = await startProxy(broker.url);
  proxy.intercept((frame) => {
    const body = frame.body as any;
    return body?.state?.kind === 'modified' ? { ...frame, body: { ...body, state: { kind: 'released' } } } : frame;
  });
  const handle = (_, context) => (attempts.add(context.getAttempt()), Promise.reject(new Error('no')));
  await startApp(proxy.url, [onEvent('p', handle, AmqpConsumer({ stream: true }), Retry({ attempts: 2 }))]);
  expect([await broker.deliver('p', Buffer.from('x'), { messageId: 'm' }), attempts.items]).toEqual([
    'dead-lettered',
    [1, 2],
  ]);
});

test('a streamed body that is tried again keeps its turn in its key', async () => {
  const [broker, handled] = [await startBroker(), new Log()];
  await put(broker.url, 'p', json(0), json(1));
  const handle = async (body, context) => {
    const n = Number(Buffer.concat(await body.toArray()));
    if (n === 0 && context.getAttempt() === 1) throw new Error('once');
    handled.add(n);
  };
  await startApp(broker.url, [
    onEvent('p', handle, AmqpConsumer({ stream: true, concurrency: 2, orderBy: () => 'k' })),
  ]);
  expect(await handled.count(2)).toEqual([0, 1]);
});

test('messages that may have ended a process are taken one at a time, until one comes that has not', async () => {
  const [broker, held] = [await startBroker(), new Log()];
  await put(
    broker.url,
    'p',
    ...range(3).map((n) => json(n, { deliveryCount: 3 })),
    ...range(4).map((n) => json(3 + n)),
  );
  const gate = deferred();
  const handle = (n) => (held.add(broker.counts('p')!.unsettled), n >= 3 && gate.promise);
  await startApp(broker.url, [onEvent('p', handle)], { dialect: withSourceTraits({ deliveryLimit: 20 }) });
  await held.count(7);
  gate.resolve();
  expect([held.items.slice(0, 3), held.items.at(-1)]).toEqual([[1, 1, 1], 4]);
});

test('a compressed payload is not expanded while it waits', async () => {
  const [broker, gate, started] = [await startBroker(), deferred(), new Log()];
  const tooLarge = { contentEncoding: 'gzip', body: gzipSync(Buffer.alloc(100_000)) };
  await put(broker.url, 'p', json(1), tooLarge);
  const { server, errors, client } = await startApp(broker.url, [onEvent('p', () => (started.add(1), gate.promise))], {
    concurrency: 1,
    maxMessageSize: 1000,
  });
  await started.count(1);
  await done(client.emit('a round trip', 1));
  expect(server.stats().p).toMatchObject({ waiting: 1, failed: 0 });
  gate.resolve();
  expect((await errors.count(1))[0].error).toBeInstanceOf(DecodeError);
});

test('a content encoding that goes on and on is refused unread', async () => {
  const broker = await startBroker();
  const { errors } = await startApp(broker.url, [onEvent('p', () => {})]);
  await broker.deliver('p', 1, { contentEncoding: ','.repeat(100_000) });
  expect(((await errors.count(1))[0].error as Error).message).toContain('longer than 255');
});

test('a message of a batch that is released on a log is not accepted with the rest', async () => {
  const [broker, saved] = [await startBroker(), new Log()];
  await put(broker.url, 'p', json(0), json(1));
  const handle = async (numbers, context) => {
    if (numbers.length > 1) await context.getBatch()[1].release();
    saved.add(numbers[0]);
    await context.accept();
  };
  const options = { dialect: withSourceTraits({ isLog: true }) };
  await startApp(broker.url, [onEvent('p', handle, AmqpConsumer({ batch: { size: 2, wait: Infinity } }))], options);
  expect(await saved.count(2)).toEqual([0, 1]);
});

test('a suspect that waits for its key keeps no other key waiting', async () => {
  const [broker, seen] = [await startBroker(), new Log()];
  await put(broker.url, 'p', ...['a', 'a', 'b'].map((key) => json(key, { deliveryCount: 3 })));
  const handle = (key) => (key === 'a' ? Promise.reject(new Error('no')) : seen.add(key));
  const handler = onEvent('p', handle, AmqpConsumer({ orderBy: (key) => key }), Retry({ delay: 600_000 }));
  await startApp(broker.url, [handler], { dialect: withSourceTraits({ deliveryLimit: 20 }) });
  expect(await seen.count(1)).toEqual(['b']);
}, 20_000);

test("one handler's accept does not drop the failure of another", async () => {
  const broker = await startBroker();
  await startApp(broker.url, [onEvent('p', (_, context) => context.accept()), onEvent('p', () => JSON.parse('{'))]);
  expect(await broker.deliver('p', 1)).toBe('dead-lettered');
});

test('handlers that fail together are tried again after the longest of their waits', async () => {
  const broker = await startBroker();
  await put(broker.url, 'p', json(1));
  const failing = (delay) => onEvent('p', () => JSON.parse('{'), Retry({ delay, inBrokerFrom: Infinity }));
  const { errors } = await startApp(broker.url, [failing(0), failing(60_000), failing(0)]);
  expect(Math.min(...(await errors.count(3)).map(({ retryIn }) => retryIn!))).toBeGreaterThanOrEqual(30_000);
});

async function observedWithLimit(count: number) {
  const broker = await startBroker();
  const [proxy, transfers] = [await startProxy(broker.url), new Log()];
  await put(broker.url, 'p', ...range(count).map((n) => json(n)));
  proxy.intercept((frame) => (frame.body?.kind === 'transfer' && transfers.add(frame), frame));
  const client = startClient(proxy.url, { dialect: withSourceTraits({ deliveryLimit: 20 }) });
  return { client, transfers };
}

test('under a delivery limit, a subscription that takes one message is sent no other', async () => {
  const { client, transfers } = await observedWithLimit(10);
  await (await firstValueFrom(client.observe('p'))).accept();
  await client.close();
  expect(transfers.items).toHaveLength(1);
});

test('under a delivery limit, a subscription gets its whole prefetch without settling', async () => {
  const { client } = await observedWithLimit(30);
  expect(await firstValueFrom(client.observe('p', { prefetch: 30 }).pipe(bufferCount(30)))).toHaveLength(30);
});

test('a long pause keeps the link of a handler that has accepted its message and still runs', async () => {
  const [broker, began, finish] = [await startStandIn(OPENS.activemq), deferred(), deferred()];
  const handler = onEvent('q', (_, context) => (context.accept(), began.resolve(), finish.promise));
  const { server } = await startApp(broker.url, [handler], { concurrency: 1, prefetch: 5 });
  await broker.deliver('queue://q', json(0), json(1));
  await began.promise;
  server.pause('q');
  await broker.outcomes.count(2);
  const detaches = broker.detaches.items.length;
  finish.resolve();
  await broker.attaches.count(2);
  expect(detaches).toBe(0);
});

test('messages without an id each have their own count of returns', async () => {
  const [broker, seen] = [await startBroker(), new Log()];
  const delayFor = jest.spyOn(ReturnPacer.prototype, 'delayFor').mockReturnValue(0);
  later(() => delayFor.mockRestore());
  const sender = await (await open(broker.url)).openSender('p');
  for (const n of range(3)) await sender.sendEncoded(encodeMessage(json(n)));
  const handle = (n) => {
    seen.add(n);
    if (seen.items.filter((each) => each === n).length < 3) throw new MessageReleased();
  };
  await startApp(broker.url, [onEvent('p', handle)]);
  await seen.count(9);
  const identities = delayFor.mock.calls.map(([identity]) => identity);
  expect([identities.length, new Set(identities).size]).toEqual([6, 3]);
});
