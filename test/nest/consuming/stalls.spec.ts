import { expect, test } from '@jest/globals';
import { mergeMap, Observable } from 'rxjs';
import {
  AmqpConsumer,
  AmqpTransactional,
  ConsumerStalledError,
  defineEvent,
  ManualSettlement,
  Retry,
} from '../../../lib/index.js';
import { done, onContract, onEvent, onRequest, startApp, startClient } from '../../support/app.js';
import { json, put, startBroker, startProxy, take } from '../../support/broker.js';
import { deferred, Log, range, turn } from '../../support/events.js';

const hang = () => new Promise(() => {});
const QUICK = { stallTimeout: 20, shutdownTimeout: 10 };
/** Passes all its values at once, when it has that many. */
function schemaThatAwaits(count): any {
  const values = new Log();
  const validate = (value) => (values.add(value), values.count(count).then(() => ({ value })));
  return { '~standard': { vendor: 'test', validate } };
}

const isStall = ({ error }) => error instanceof ConsumerStalledError;

test.each([
  ['a key', [onEvent('p', hang, AmqpConsumer({ orderBy: () => 'k' }))], {}, 'wait for their key'],
  ['a deserializer', [onEvent('p', () => {})], { deserializer: { deserialize: hang } }, 'a deserializer'],
  [
    'unsettled messages',
    [onEvent('p', () => {}, ManualSettlement(), AmqpConsumer({ prefetch: 2 }))],
    {},
    'has not settled',
  ],
  [
    'a dead letter',
    [onEvent('p', () => JSON.parse('{'))],
    { prefetch: 2, deadLetter: '/queues/temporary.no' },
    'a settlement',
  ],
])('a pattern that %s holds up is reported with that cause', async (_, handlers, options, cause) => {
  const broker = await startBroker();
  await put(broker.url, 'p', json(1), json(2));
  const { errors } = await startApp(broker.url, handlers, { ...QUICK, ...options });
  await expect(
    errors.find((event) => isStall(event) && (event.error as Error).message.includes(cause)),
  ).resolves.toMatchObject({ pattern: 'p' });
});

test('health and status show a stall for as long as it lasts', async () => {
  const [broker, gate, statuses] = [await startBroker(), deferred(), new Log()];
  const { server, client } = await startApp(
    broker.url,
    [onEvent('p', () => gate.promise, AmqpConsumer({ concurrency: 1 }))],
    QUICK,
  );
  server.status.subscribe((status) =>
    statuses.add([status, server.health().ready, server.health().consumers.p.stalled]),
  );
  client.emit('p', 1);
  await statuses.count(2);
  gate.resolve();
  expect(await statuses.count(3)).toEqual([
    ['connected', true, undefined],
    ['stalled', false, true],
    ['connected', true, undefined],
  ]);
});

test('a wait for a retry is no stall', async () => {
  const broker = await startBroker();
  const handle = (_, context) => context.getAttempt() === 1 && Promise.reject(new Error('once'));
  const handler = onEvent('p', handle, AmqpConsumer({ prefetch: 1 }), Retry({ delay: 1000 }));
  const { errors } = await startApp(broker.url, [handler], { stallTimeout: 200 });
  await broker.deliver('p', 1);
  expect(errors.items.filter(isStall)).toEqual([]);
});

test.each([
  ['a handler', { concurrency: 1 }, {}],
  ['a key', { orderBy: () => 'k' }, {}],
  ['a deserializer', {}, { isInDeserializer: true }],
])('a new link does not wait for %s that hangs on the old one', async (_, consumer, { isInDeserializer }: any) => {
  const [broker, calls] = [await startBroker(), new Log()];
  const hangOnce = (data) => (calls.add(data), calls.items.length === 1 ? hang() : { data });
  const options = isInDeserializer ? { deserializer: { deserialize: hangOnce } } : {};
  await startApp(broker.url, [onEvent('p', isInDeserializer ? () => {} : hangOnce, AmqpConsumer(consumer))], {
    ...QUICK,
    ...options,
  });
  const fate = broker.deliver('p', 1);
  await calls.count(1);
  broker.disconnectAll();
  expect(await fate).toBe('accepted');
});

test('a redelivery waits for the handler of its key that is still running', async () => {
  const [broker, events, gate] = [await startBroker(), new Log(), deferred()];
  const handle = async () => (events.add('start'), await gate.promise, events.add('end'));
  const { client } = await startApp(broker.url, [
    onEvent('p', handle, AmqpConsumer({ orderBy: () => 'k' })),
    onEvent('marker', events.add),
  ]);
  const fate = broker.deliver('p', 1);
  await events.count(1);
  broker.disconnectAll();
  await done(client.emit('marker', 'reconnected'));
  await events.count(2);
  gate.resolve();
  await fate;
  expect(events.items).toEqual(['start', 'reconnected', 'end', 'start', 'end']);
});

test("closing the module's client is reported, since it stops the server", async () => {
  const { client, errors } = await startApp((await startBroker()).url, [onEvent('p', () => {})]);
  await client.close();
  expect(await errors.find(isStall)).toMatchObject({ pattern: 'p' });
});

test("the server goes on when the module's client is opened again", async () => {
  const broker = await startBroker();
  const { client } = await startApp(broker.url, [onEvent('p', () => {})]);
  await client.close();
  await client.connect();
  expect(await broker.deliver('p', 1)).toBe('accepted');
});

test('an observer that settles nothing is reported', async () => {
  const [broker, errors] = [await startBroker(), new Log()];
  await put(broker.url, 'q', json(1));
  startClient(broker.url, { ...QUICK, errorHooks: [{ onError: errors.add }] })
    .observe('q', { prefetch: 1 })
    .subscribe();
  expect(await errors.find(isStall)).toMatchObject({ pattern: 'q' });
});

test('a pipeline that accepts what it observes survives a lost connection', async () => {
  const [broker, seen, cut] = [await startBroker(), new Log(), deferred()];
  const save = (data) => (seen.add(data), cut.promise);
  const subscription = startClient(broker.url, { errorHooks: [{ onError() {} }] })
    .observe('q')
    .pipe(mergeMap((delivery) => save(delivery.data).then(() => delivery.accept())))
    .subscribe();
  const fate = broker.deliver('q', 1);
  await seen.count(1);
  broker.disconnectAll();
  await seen.count(2);
  cut.resolve();
  expect([await fate, subscription.closed]).toEqual(['accepted', false]);
});

test.each([
  ['handlers', (handle) => onEvent('p', handle)],
  ['handlers whose schemas answer together', (handle) => onContract(defineEvent('p', schemaThatAwaits(6)), handle)],
])('%s that hold the event loop let it turn between them', async (_, on) => {
  const [broker, turnsSeen] = [await startBroker(), new Log()];
  await put(broker.url, 'p', ...range(6).map((n) => json(n)));
  let turnsOfLoop = 0;
  const handle = () => {
    turnsSeen.add(turnsOfLoop);
    setImmediate(() => turnsOfLoop++);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 15);
  };
  await startApp(broker.url, [on(handle)]);
  expect(await turnsSeen.count(6)).toEqual(range(6));
});

test('a message that waits to begin is a stall, although there is room for others', async () => {
  const broker = await startBroker();
  await put(broker.url, 'p', json(1));
  const instrumentation = { onProcess: hang, onSend: () => () => {} };
  const { errors } = await startApp(broker.url, [onEvent('p', () => {})], { ...QUICK, instrumentation });
  expect(((await errors.find(isStall)).error as Error).message).toContain('to call a handler');
});

test('a stall in a commit is not put down to the handlers', async () => {
  const broker = await startBroker();
  const proxy = await startProxy(broker.url);
  await put(broker.url, 'p', json(1));
  const handler = onEvent('p', () => proxy.blackHole(), AmqpTransactional(), AmqpConsumer({ concurrency: 1 }));
  const { errors } = await startApp(proxy.url, [handler], { ...QUICK, stallTimeout: 300 });
  expect(((await errors.find(isStall)).error as Error).message).toContain('by a commit');
  proxy.cut();
});

test('a deserializer that hangs on a message which a pause has given back holds up no other', async () => {
  const [broker, calls] = [await startBroker(), new Log()];
  const deserialize = (data) => (calls.add(data), calls.items.length === 1 ? hang() : { data });
  const { server } = await startApp(broker.url, [onEvent('p', () => {})], { deserializer: { deserialize } });
  await put(broker.url, 'p', json(1));
  await calls.count(1);
  server.pause('p');
  await take(broker.url, 'p');
  server.resume('p');
  expect(await broker.deliver('p', 2)).toBe('accepted');
});

test.each([
  ['a request that was accepted by hand', onRequest, (context) => context.accept()],
  ['an event', onEvent, () => {}],
])('the Observable of %s outlasts its link, and is stopped at shutdown', async (_, on, before) => {
  const [broker, streams] = [await startBroker(), new Log()];
  const handle = async (n, context) => (
    await before(context),
    n === 0 && streams.items.length === 0 ? new Observable(streams.add) : n
  );
  const { app, client } = await startApp(broker.url, [on('p', handle, AmqpConsumer({ concurrency: 1 }))], QUICK);
  await put(broker.url, 'p', json(0));
  const [stream] = await streams.count(1);
  await done(client.emit('a round trip, for the accept to be written', 1));
  broker.disconnectAll();
  await broker.deliver('p', 1);
  expect(stream.closed).toBe(false);
  await app.close();
  expect(stream.closed).toBe(true);
});

test('shutdown waits for a handler that has accepted by hand and outlasted its link, and then tells it', async () => {
  const [broker, signals, mayEnd] = [await startBroker(), new Log<AbortSignal>(), deferred<void>()];
  async function handle(data, context) {
    if (data === 'next') return;
    await context.accept();
    signals.add(context.signal);
    await (data === 'hangs' ? hang() : mayEnd.promise);
  }
  const handlers = ['p', 'q'].map((pattern) => onEvent(pattern, handle, AmqpConsumer({ concurrency: 1 })));
  const { app, client } = await startApp(broker.url, handlers, { ...QUICK, shutdownTimeout: 300 });
  await put(broker.url, 'p', json('ends'));
  await signals.count(1);
  await put(broker.url, 'q', json('hangs'));
  await signals.count(2);
  await done(client.emit('a round trip, for the accepts to be written', 1));
  broker.disconnectAll();
  await Promise.all([broker.deliver('p', 'next'), broker.deliver('q', 'next')]);
  const closing = app.close();
  await turn();
  mayEnd.resolve();
  await closing;
  expect(signals.items.map(({ aborted }) => aborted)).toEqual([false, true]);
});

test('the turns of others do not count towards the timeout of a handler that follows its schema', async () => {
  const [broker, runs] = [await startBroker(), new Log()];
  await put(broker.url, 'p', json(0), json(1));
  const handle = (n) =>
    void (runs.add(n), runs.items.length === 1 && Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 600));
  const handler = onContract(defineEvent('p', schemaThatAwaits(2)), handle, {}, AmqpConsumer({ timeout: 500 }));
  const { errors } = await startApp(broker.url, [handler]);
  expect([(await runs.count(2)).sort(), errors.items]).toEqual([[0, 1], []]);
});

test('a streamed body that is not read is reported, although there is room for more', async () => {
  const broker = await startBroker();
  await put(broker.url, 'p', { body: Buffer.alloc(6_000_000) });
  const handler = onEvent('p', hang, AmqpConsumer({ stream: true, concurrency: 4 }));
  const { errors } = await startApp(broker.url, [handler], QUICK);
  expect(((await errors.find(isStall)).error as Error).message).toContain('a handler that has not ended');
});

test.each(['broker', 'deferred'] as const)(
  'a new link does without a nested transaction that hangs unawaited, in the mode %s',
  async (mode) => {
    const [broker, runs] = [await startBroker(), new Log()];
    const handle = () => void (runs.add(1), runs.items.length === 1 && client.transaction(hang));
    const handler = onEvent('p', handle, AmqpTransactional({ mode }), AmqpConsumer({ concurrency: 1 }));
    const { client, errors } = await startApp(broker.url, [handler], QUICK);
    const fate = broker.deliver('p', 1);
    await runs.count(1);
    await errors.find(isStall);
    broker.disconnectAll();
    expect(await fate).toBe('accepted');
  },
);
