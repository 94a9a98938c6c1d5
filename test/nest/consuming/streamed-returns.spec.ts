import { fireTimersOf, skipTime } from '../../support/package-timers.js';
import { buffer } from 'node:stream/consumers';
import { expect, test } from '@jest/globals';
import { AmqpConsumer, MessageRejected, UnsupportedError } from '../../../lib/index.js';
import { KeyOrder } from '../../../lib/nest/consuming/key-order.js';
import { done, onEvent, startApp } from '../../support/app.js';
import { put, startBroker, startProxy, take } from '../../support/broker.js';
import { deferred, Log } from '../../support/events.js';
import { withSourceTraits } from '../../support/source-traits.js';

const message = (messageId) => ({ messageId, body: Buffer.from(messageId) });
const IN_ORDER = AmqpConsumer({ stream: true, orderBy: () => 'k', prefetch: 4 });

/** Rejects a streamed message, whose copies fail until `mend` is called. */
async function withFailingCopy(traits) {
  const [broker, runs] = [await startBroker(), new Log()];
  const handle = (body) =>
    buffer(body)
      .then(runs.add)
      .then(() => Promise.reject(new MessageRejected('no')));
  let queue = 'temporary.missing';
  const dialect = (context) =>
    Object.assign(withSourceTraits({ keepsRejected: undefined, ...traits })(context), {
      deadLetterAddress: () => ({ queue }),
    });
  const options = { dialect, deadLetter: { queue: 'parked' }, sendTimeout: 200 };
  const { errors } = await startApp(broker.url, [onEvent('p', handle, AmqpConsumer({ stream: true }))], options);
  await put(broker.url, 'p', message('whole'));
  const report = await errors.find(({ scope }) => scope === 'settlement');
  return { broker, runs, report, mend: () => (queue = 'parked') };
}

test('a copy that has failed is tried again, and the handler is not', async () => {
  const { broker, runs, report, mend } = await withFailingCopy({});
  mend();
  expect(await take(broker.url, 'parked')).toMatchObject([{ body: Buffer.from('whole') }]);
  expect([report.action, runs.items.length]).toEqual(['retry', 1]);
});

test('a copy that has failed is held, where more deliveries could have the message dropped', async () => {
  const { report } = await withFailingCopy({ countsReleases: true, deliveryLimit: 20 });
  expect(report).toMatchObject({ action: 'hold', error: expect.any(UnsupportedError) });
});

test('a key waits for its retry for as long as a pause keeps that in the broker', async () => {
  const [broker, runs] = [await startBroker(), new Log()];
  await put(broker.url, 'p', message('a'), message('b'));
  async function handle(body) {
    runs.add(String(await buffer(body)));
    if (runs.items.length > 1) return;
    await done(client.emit('a round trip, for the second to arrive', 1));
    server.pause('p');
    throw new Error('once');
  }
  const { server, client } = await startApp(broker.url, [onEvent('p', handle, IN_ORDER)]);
  while (server.stats().p.released === 0) await done(client.emit('a round trip', 1));
  for (let look = 0; look < 20; look++) fireTimersOf(500);
  fireTimersOf(5000);
  server.resume('p');
  expect(await runs.count(3)).toEqual(['a', 'a', 'b']);
});

test('a retry that a cut has met does not overtake what comes again before it', async () => {
  const [broker, runs] = [await startBroker(), new Log()];
  const proxy = await startProxy(broker.url);
  await put(broker.url, 'p', message('a'), message('b'));
  async function handle(body) {
    runs.add(String(await buffer(body)));
    if (runs.items.length === 2) throw new Error('once');
    if (runs.items.length > 1) return;
    await done(client.emit('a round trip, for the second to arrive', 1));
    proxy.blackHole();
  }
  const { server, client } = await startApp(proxy.url, [onEvent('p', handle, IN_ORDER)]);
  while (server.stats().p.released === 0) await put(broker.url, 'a round trip', message('x'));
  proxy.cut();
  expect(await runs.count(4)).toEqual(['a', 'b', 'a', 'b']);
});

const STREAMED = AmqpConsumer({ stream: true });
const PARKED = { deadLetter: { queue: 'parked' } };
/** More than a link lets in while nobody reads. */
const LARGE = Buffer.alloc(6_000_000, 0xfe);

test('a dead letter is whole although its handler reads while it is copied', async () => {
  const broker = await startBroker();
  await put(broker.url, 'p', { messageId: 'a', body: LARGE });
  function handle(body, context) {
    void context.reject();
    const read = body.read.bind(body);
    // The handler gets a chunk just before the copy asks for its first.
    body.read = (size) => (size === undefined && read() !== null && (body.read = read), read(size));
  }
  const options = { ...PARKED, dialect: withSourceTraits({ keepsRejected: undefined }) };
  await startApp(broker.url, [onEvent('p', handle, STREAMED)], options);
  expect((await broker.waitForMessages('parked'))[0].message.body).toHaveProperty('length', LARGE.length);
});

test('a dead letter keeps its bytes although its handler has set an encoding', async () => {
  const [broker, body] = [await startBroker(), Buffer.from([0xfe, 0xff])];
  await put(broker.url, 'p', { messageId: 'a', body });
  const handle = (stream) => (stream.setEncoding('utf8'), Promise.reject(new MessageRejected('no')));
  await startApp(broker.url, [onEvent('p', handle, STREAMED)], PARKED);
  expect(await take(broker.url, 'parked')).toMatchObject([{ body }]);
});

test('a key waits for its retry while the body of another key is in the way', async () => {
  const [broker, runs, inTheWay, gate] = [await startBroker(), new Log(), deferred(), deferred()];
  await put(broker.url, 'p', message('a'), message('b'), { groupId: 'other', body: LARGE });
  async function handle(body, context) {
    if (context.getMessage().groupId) return (inTheWay.resolve(), gate.promise);
    runs.add(String(await buffer(body)));
    await inTheWay.promise;
    if (runs.items.length === 1) throw new Error('once');
  }
  const consumer = AmqpConsumer({ stream: true, concurrency: 3, orderBy: (_, { groupId }) => groupId ?? 'k' });
  const { server, client } = await startApp(broker.url, [onEvent('p', handle, consumer)]);
  while (server.stats().p.released === 0) await done(client.emit('a round trip', 1));
  for (let look = 0; look < 20; look++) fireTimersOf(500);
  gate.resolve();
  expect(await runs.count(3)).toEqual(['a', 'a', 'b']);
});

test('messages without an id do not spend the attempts of each other', async () => {
  const [broker, runs] = [await startBroker(), new Log()];
  async function handle(body) {
    const name = String(await buffer(body));
    const isFirstRun = !runs.items.includes(name);
    runs.add(name);
    await runs.count(3);
    if (isFirstRun) throw new Error('once');
  }
  await startApp(broker.url, [onEvent('p', handle, AmqpConsumer({ stream: true, concurrency: 3 }))]);
  const fates = ['a', 'b', 'c'].map((name) => broker.deliver('p', Buffer.from(name)));
  expect(await Promise.all(fates)).toEqual(['accepted', 'accepted', 'accepted']);
});

test('a message that always returns late for its copy is dead-lettered the second time', async () => {
  const [broker, runs] = [await startBroker(), new Log()];
  async function handle(body) {
    runs.add(await buffer(body));
    if (runs.items.length <= 2) server.pause('p');
    throw new MessageRejected('no');
  }
  const { server, client } = await startApp(broker.url, [onEvent('p', handle, STREAMED)], PARKED);
  await put(broker.url, 'p', message('a'));
  for (const returns of [1, 2]) {
    while (server.stats().p.released < returns) await done(client.emit('a round trip', 1));
    skipTime(31_000);
    server.resume('p');
  }
  await broker.waitForMessages('parked');
  expect(runs.items).toHaveLength(2);
});

test('a message without an id begins with its first attempt while another is being tried again', async () => {
  const [broker, runs] = [await startBroker(), new Log()];
  async function handle(body, context) {
    const run = `${String(await buffer(body))}${context.getAttempt()}`;
    runs.add(run);
    if (run === 'a1') throw new Error('once');
    if (run === 'a2') await broker.deliver('p', Buffer.from('b'));
  }
  await startApp(broker.url, [onEvent('p', handle, AmqpConsumer({ stream: true, concurrency: 2 }))]);
  await broker.deliver('p', Buffer.from('a'));
  expect(runs.items).toEqual(['a1', 'a2', 'b1']);
});

test('a duplicate that comes before a retry has been given back does not take its turn', () => {
  const jobOf = (id): any => ({ key: 'k', state: 'waiting', delivery: { isSettled: false, readMessageId: () => id } });
  const [first, duplicate, retry, turns] = [jobOf('a'), jobOf('a'), jobOf('a'), new Log()];
  const keys = new KeyOrder(
    turns.add,
    () => false,
    () => undefined,
  );
  keys.enter(first);
  keys.awaitReturnOf(first);
  keys.enter(duplicate);
  first.delivery.isSettled = true;
  keys.enter(retry);
  expect(turns.items.map((job) => [first, duplicate, retry].indexOf(job))).toEqual([0, 2]);
});
