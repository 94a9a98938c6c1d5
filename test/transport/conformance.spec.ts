// What every broker does alike, and the clear error where one cannot. Point it at any broker with
// `AMQP_URL=... npm run test:conformance`. It needs the right to create queues, and leaves them behind.
import { expect, test } from '@jest/globals';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { from } from 'rxjs';
import {
  AmqpConsumer,
  AmqpRecord,
  AmqpTransactional,
  MessageModified,
  MessageRejected,
  MessageReleased,
  Retry,
  UnsupportedError,
} from '../../lib/index.js';
import { all, createApp, done, onEvent, onRequest, startApp, startClient } from '../support/app.js';
import { brokerUrl, dataOf, dialectUnderTest, json, open, put, take, takeAll, unique } from '../support/broker.js';
import { failureOf, Log, range } from '../support/events.js';

const dialect = await dialectUnderTest();

/** What each dialect declares that it cannot do. */
const GAPS = {
  rabbitmq: ['selectors', 'transactions', 'settle mode second', 'batches'],
  rabbitmq3: [
    'selectors',
    'transactions',
    'settle mode second',
    'batches',
    'named subscriptions',
    'named wildcards',
    'delays',
    'long retries',
    'drain',
  ],
  activemq: ['settle mode second', 'batches', 'named wildcards'],
  artemis: ['batches'],
  qpid: ['batches'],
  generic: ['batches', 'wildcards', 'named wildcards'],
  'service-bus': ['selectors', 'wildcards', 'named wildcards', 'unnamed subscriptions'],
};

/** The scenario must pass, or, where the feature is a declared gap, fail with an error that names the broker. */
function feature(name: string, title: string, scenario: () => Promise<unknown>) {
  if (!GAPS[dialect]?.includes(name)) return test(`${name}: ${title}`, async () => void (await scenario()));
  test(`${name}: a clear error on ${dialect}`, async () => {
    const error = await failureOf(scenario());
    expect(error).toBeInstanceOf(UnsupportedError);
    expect(error.message).toContain(dialect);
  });
}

const word = () => unique('t').replace('.', '');

feature('queues', 'competing instances get every event once', async () => {
  const [url, pattern, seen] = [await brokerUrl(), unique(), new Log()];
  for (const name of 'ab') await startApp(url, [onEvent(pattern, (n) => seen.add({ name, n }))], { prefetch: 4 });
  const client = startClient(url);
  await Promise.all(range(300).map((n) => done(client.emit(pattern, n))));
  await seen.count(300);
  expect(seen.items.map(({ n }) => n).sort((a, b) => a - b)).toEqual(range(300));
  expect(new Set(seen.items.map(({ name }) => name)).size).toBe(2);
});

feature('requests', 'a value, a stream and an error come back', async () => {
  const [url, pattern] = [await brokerUrl(), unique()];
  const { client } = await startApp(url, [
    onRequest(pattern, (n) => (n < 0 ? Promise.reject(new Error('no')) : from(range(n)))),
  ]);
  expect(await Promise.all([1, 40, 0].map((n) => all(client.send(pattern, n))))).toEqual([[0], range(40), []]);
  expect(await failureOf(done(client.send(pattern, -1)))).toMatchObject({ status: 'error' });
});

feature('large messages', 'one of many frames arrives whole', async () => {
  const [url, queue, body] = [await brokerUrl(), unique(), Buffer.alloc(200_000, 'abc')];
  await put(url, queue, { body });
  expect(body.equals((await take(url, queue))[0].body as Buffer)).toBe(true);
});

feature('outcomes', 'release and modify bring a message back, and a rejected one is kept', async () => {
  const [url, pattern, calls] = [await brokerUrl(), unique(), new Log()];
  const outcomes = [new MessageReleased(), new MessageModified(), new MessageRejected()];
  const { client } = await startApp(url, [onEvent(pattern, (n) => (calls.add(n), Promise.reject(outcomes.shift())))]);
  await done(client.emit(pattern, 1));
  expect((await take(url, `${pattern}.dlq`)).map(dataOf)).toEqual([1]);
  expect(calls.items).toEqual([1, 1, 1]);
});

feature('shared queues', 'patterns are routed by subject, and an unknown one is dead-lettered', async () => {
  const [url, queue, seen] = [await brokerUrl(), unique(), new Log()];
  const patterns = ['a', { cmd: 'b', v: 1 }, 'c.*'];
  const handlers = patterns.map((pattern) =>
    onEvent(pattern, (data, context) => seen.add([context.getPattern(), data])),
  );
  const { client, errors } = await startApp(url, handlers, { defaultAddress: { queue } });
  for (const [n, pattern] of ['unknown', 'a', { v: 1, cmd: 'b' }, 'c.d'].entries()) await done(client.emit(pattern, n));
  expect(await seen.count(3)).toEqual([
    ['a', 1],
    ['{"cmd":"b","v":1}', 2],
    ['c.*', 3],
  ]);
  expect((await take(url, `${queue}.dlq`))[0].subject).toBe('unknown');
  expect(errors.items).toMatchObject([{ scope: 'decode', pattern: 'unknown', error: { name: 'UnknownSubjectError' } }]);
});

feature('named subscriptions', 'each gets every message, its instances compete, and it outlives them', async () => {
  const [url, topic, seen] = [await brokerUrl(), word(), new Log()];
  const subscribe = (subscription) =>
    startApp(url, [onEvent('e', (n) => seen.add(`${subscription}${n}`))], {
      addresses: { e: { topic, subscription } },
    });
  const apps = [await subscribe('billing'), await subscribe('billing'), await subscribe('audit')];
  const client = startClient(url, { addresses: { e: { topic } } });
  for (const n of range(4)) await done(client.emit('e', n));
  await seen.count(8);
  for (const { app } of apps) await app.close();
  await done(client.emit('e', 4));
  await subscribe('billing');
  expect((await seen.count(9)).sort()).toEqual([
    ...range(4).map((n) => `audit${n}`),
    ...range(5).map((n) => `billing${n}`),
  ]);
});

feature('unnamed subscriptions', 'each process gets what is sent while it lives', async () => {
  const [url, topic, seen] = [await brokerUrl(), word(), new Log()];
  const subscribe = (name) =>
    startApp(url, [onEvent('e', (n) => seen.add(`${name}${n}`))], { addresses: { e: { topic } } });
  const [first, { client }] = [await subscribe('a'), await subscribe('b')];
  await done(client.emit('e', 0));
  await seen.count(2);
  await first.app.close();
  await done(client.emit('e', 1));
  await subscribe('a');
  await done(client.emit('e', 2));
  expect((await seen.count(5)).sort()).toEqual(['a0', 'a2', 'b0', 'b1', 'b2']);
});

for (const [name, subscription] of [
  ['wildcards', undefined],
  ['named wildcards', 'all'],
]) {
  feature(name!, '* is one word and # any number', async () => {
    const [url, root, seen] = [await brokerUrl(), word(), new Log()];
    const addresses = { one: { topic: `${root}.*`, subscription }, any: { topic: `${root}.#`, subscription } };
    await startApp(
      url,
      ['one', 'any'].map((pattern) => onEvent(pattern, (data) => seen.add(`${pattern} ${data}`))),
      { addresses },
    );
    const connection = await open(url);
    for (const rest of ['eu.paid', 'eu'])
      await (await connection.openSender({ topic: `${root}.${rest}` })).send(json(rest, { subject: rest }));
    expect((await seen.count(3)).sort()).toEqual(['any eu', 'any eu.paid', 'one eu']);
  });
}

feature('selectors', 'a consumer gets only what matches', async () => {
  const [url, queue, seen] = [await brokerUrl(), unique(), new Log()];
  await put(url, queue, ...['us', 'eu'].map((region) => json(region, { applicationProperties: { region } })));
  await startApp(url, [onEvent('e', seen.add)], { addresses: { e: { queue, selector: "region = 'eu'" } } });
  expect([await seen.count(1), (await take(url, queue)).map(dataOf)]).toEqual([['eu'], ['us']]);
});

feature('message fields', 'ttl, priority and group reach the consumer', async () => {
  const [url, queue] = [await brokerUrl(), unique()];
  await done(startClient(url).emit(queue, new AmqpRecord(1, { ttl: 60_000, priority: 7, groupId: 'g' })));
  const [message] = await take(url, queue);
  expect(message).toMatchObject({ priority: 7, groupId: 'g' });
  expect(message.ttl).toBeGreaterThan(50_000);
});

feature('delays', 'a message is not early, and a long delay holds up no short one', async () => {
  const [url, pattern, seen] = [await brokerUrl(), unique(), new Log()];
  const { client } = await startApp(url, [onEvent(pattern, (data) => seen.add({ ...data, at: Date.now() }))]);
  await done(client.emit(pattern, new AmqpRecord({ name: 'hour' }, { delay: 3_600_000 })));
  const due = Date.now() + 700;
  await done(client.emit(pattern, new AmqpRecord({ name: 'soon' }, { deliverAt: new Date(due) })));
  await done(client.emit(pattern, new AmqpRecord({ name: 'past' }, { deliverAt: new Date(0) })));
  await seen.count(2);
  expect(seen.items.map(({ name }) => name).sort()).toEqual(['past', 'soon']);
  expect(seen.items.find(({ name }) => name === 'soon').at).toBeGreaterThanOrEqual(due - 2);
});

feature('long retries', 'they wait in the broker, through a restart of the application', async () => {
  const [url, pattern, attempts] = [await brokerUrl(), unique(), new Log()];
  const handler = () =>
    onEvent(
      pattern,
      (_, context) => (attempts.add(context.getAttempt()), Promise.reject(new Error('no'))),
      Retry({ attempts: 3, delay: 400, inBrokerFrom: 400 }),
    );
  const first = await startApp(url, [handler()]);
  await done(first.client.emit(pattern, 1));
  await first.errors.count(1);
  await first.app.close();
  expect(first.server.stats()[pattern]).toMatchObject({ retried: 1, released: 0 });
  await startApp(url, [handler()]);
  expect((await take(url, `${pattern}.dlq`)).map(dataOf)).toEqual([1]);
  expect(attempts.items).toEqual([1, 2, 3]);
});

for (const [name, mode] of [
  ['transactions', 'broker'],
  ['deferred transactions', 'deferred'],
] as const) {
  feature(name, 'only the emits of the attempt that succeeds go out', async () => {
    const [url, input, output] = [await brokerUrl(), unique(), unique()];
    const handle = async (_, context) => {
      await done(client.emit(output, context.getAttempt()));
      if (context.getAttempt() === 1) throw new Error('once');
    };
    const { client, app } = await startApp(url, [onEvent(input, handle, AmqpTransactional({ mode }))]);
    await done(client.emit(input, 1));
    expect((await take(url, output)).map(dataOf)).toEqual([2]);
    await app.close();
    expect([await takeAll(url, input), await takeAll(url, output)]).toEqual([[], []]);
  });
}

feature('drain', 'it brings what there is and gives back the rest', async () => {
  const [url, queue] = [await brokerUrl(), unique()];
  await put(url, queue, json(1), json(2));
  const receiver = await (await open(url)).openReceiver({ queue }, { prefetch: 0 });
  receiver.addCredit(5);
  await receiver.drain();
  expect([receiver.queued, receiver.credit]).toEqual([2, 0]);
});

feature('settle mode second', 'a settlement is confirmed', async () => {
  const [url, queue] = [await brokerUrl(), unique()];
  await put(url, queue, json(1));
  const receiver = await (await open(url)).openReceiver({ queue }, { settleMode: 'second' });
  await (await receiver.receive())!.accept();
  await receiver.close();
  expect(await takeAll(url, queue)).toEqual([]);
});

feature('batches', 'the messages arrive one by one', async () => {
  const [url, queue] = [await brokerUrl(), unique()];
  const sender = await (await open(url, { maxMessageSize: 1000 })).openSender({ queue });
  await sender.sendBatch(range(30).map((n) => json(n)));
  expect((await take(url, queue, 30)).map(dataOf)).toEqual(range(30));
});

feature('missing queues', 'with declare: false a send is refused, not lost', async () => {
  const [url, queue] = [await brokerUrl(), unique()];
  const sent = done(startClient(url, { declare: false }).emit(queue, 1));
  // Brokers that create queues on use keep the message instead.
  const isKept = await sent.then(
    () => true,
    (error) => (expect(error.condition).toBe('amqp:not-found'), false),
  );
  expect(await takeAll(url, queue)).toHaveLength(isKept ? 1 : 0);
});

/** A handler that rejects until it is mended, and notes what it handles after that. */
function mendable(pattern, name = '') {
  const state = { isMended: false, rejected: new Log(), handled: new Log() };
  const controller = onEvent(pattern, (data) => {
    if (state.isMended) return state.handled.add(name ? `${name} ${data}` : data);
    state.rejected.add(data);
    throw new MessageRejected({ condition: 'shop:sold-out', description: 'Sold out' });
  });
  return Object.assign(state, { controller });
}

/** Redrives until so many have moved: a rejection is seen before its dead letter has arrived. */
async function redrive(client, pattern, count) {
  for (let moved = 0; moved < count;) moved += await client.redriveDeadLetters(pattern, { limit: count - moved });
}

feature('names', 'what a broker reads as syntax is text in a pattern and in its dead-letter queue', async () => {
  const [url, root] = [await brokerUrl(), word()];
  const endings = ['', ',x', '?a=1', '.*', '.#', '.>', '.x', '.x.y', '*', '::x', '/x', '%2Fx', ' ', '|x'];
  const patterns = [...endings.map((ending) => root + ending), `other${root}::x`, `topic://${root}`, `$${root}`];
  patterns.push(...(['add', 'delete'].map((cmd) => ({ cmd, role: root })) as any));
  const handlers = patterns.map((pattern, n) => mendable(pattern, String(n)));
  const { client } = await startApp(
    url,
    handlers.map(({ controller }) => controller),
  );
  await Promise.all(patterns.flatMap((pattern, n) => range(2).map(() => done(client.emit(pattern, n)))));
  await Promise.all(handlers.map(({ rejected }) => rejected.count(2)));
  for (const handler of handlers) handler.isMended = true;
  const names = patterns.map((pattern) => (typeof pattern === 'string' ? pattern : JSON.stringify(pattern)));
  await Promise.all(names.map((name) => redrive(client, name, 2)));
  const handled = await Promise.all(handlers.map(({ handled }) => handled.count(2)));
  expect(handled).toEqual(patterns.map((_, n) => [`${n} ${n}`, `${n} ${n}`]));
  expect(handlers.map(({ rejected }) => rejected.items)).toEqual(patterns.map((_, n) => [n, n]));
});

feature('named subscriptions', 'what a broker reads as syntax is text in a topic and a subscription', async () => {
  const [url, root, seen] = [await brokerUrl(), word(), new Log()];
  const topics = ['', ',x', '?a=1', '.>', '.x', '::x', '/x', '|x'].map((ending) => ({
    topic: root + ending,
    subscription: 's',
  }));
  const others = ['a|1', 'a|2', 'a,b', '*', 'a?b', 'a::b'].map((subscription) => ({ topic: `${root}o`, subscription }));
  const addresses = Object.fromEntries(
    [...topics, ...others].map((address, n) => [`p${n}`, { ...address, anySubject: true }]),
  );
  const handlers = Object.keys(addresses).map((pattern) => onEvent(pattern, (data) => seen.add(`${pattern} ${data}`)));
  const { client } = await startApp(url, handlers, { addresses });
  const sent = range(topics.length + 1).map((n) => `p${n}`);
  for (const pattern of sent) await done(client.emit(pattern, pattern));
  const expected = Object.keys(addresses).map((pattern, n) => `${pattern} ${sent[Math.min(n, topics.length)]}`);
  expect((await seen.count(expected.length)).toSorted()).toEqual(expected.sort());
});

feature('dead letters', 'one is in <queue>.dlq with its reason, durable or not', async () => {
  const [url, queue] = [await brokerUrl(), unique()];
  await startApp(url, [mendable(queue).controller]);
  await put(url, queue, json(1, { durable: true }), json(2, { durable: false }));
  const reason = { 'dead-letter-reason': 'shop:sold-out', 'dead-letter-description': 'Sold out' };
  expect(await take(url, `${queue}.dlq`, 2)).toMatchObject(range(2).map(() => ({ applicationProperties: reason })));
});

feature('dead letters', 'none is taken for a repeat, by its id or its duplicate id', async () => {
  const [url, queue] = [await brokerUrl(), unique()];
  const handler = mendable(queue);
  const { client } = await startApp(url, [handler.controller]);
  await put(
    url,
    queue,
    ...range(3).map((n) => json(n, { messageId: 'same', applicationProperties: { _AMQ_DUPL_ID: `${queue}${n}` } })),
  );
  await handler.rejected.count(3);
  handler.isMended = true;
  await redrive(client, queue, 3);
  expect((await handler.handled.count(3)).sort()).toEqual(range(3));
});

for (const [name, ending] of [
  ['named subscriptions', 'eu'],
  ['named wildcards', '#'],
]) {
  feature(name, 'each keeps its own dead letters, and gets them back alone', async () => {
    const [url, root] = [await brokerUrl(), word()];
    const names = ['billing', 'audit', 'mail'];
    const handlers = names.map((subscription) => mendable(subscription));
    const addresses = Object.fromEntries(
      names.map((subscription) => [subscription, { topic: `${root}.${ending}`, subscription, anySubject: true }]),
    );
    const { client } = await startApp(
      url,
      handlers.map(({ controller }) => controller),
      {
        addresses: { ...addresses, out: { topic: `${root}.eu` } },
      },
    );
    for (const n of range(2)) await done(client.emit('out', n));
    for (const handler of handlers) handler.isMended = Boolean(await handler.rejected.count(2));
    for (const [n, subscription] of names.entries()) {
      await redrive(client, subscription, 2);
      await handlers[n].handled.count(2);
    }
    await done(client.emit('out', 'end'));
    for (const { handled } of handlers) expect((await handled.count(3)).toSorted()).toEqual([0, 1, 'end']);
  });
}

feature('unnamed subscriptions', 'a dead letter is in <topic>.dlq', async () => {
  const [url, topic] = [await brokerUrl(), word()];
  const { client } = await startApp(url, [mendable('e').controller], { addresses: { e: { topic } } });
  await done(client.emit('e', 1));
  expect((await take(url, `${topic}.dlq`)).map(dataOf)).toEqual([1]);
});

feature('raw addresses', 'the dead letters of a queue that is named by one are kept, and come back', async () => {
  const [url, queue] = [await brokerUrl(), unique()];
  await put(url, queue, json(1));
  const { address } = await (await open(url)).openSender({ queue });
  const handler = mendable('e');
  const { client } = await startApp(url, [handler.controller], { addresses: { e: address! } });
  await handler.rejected.count(1);
  handler.isMended = true;
  await redrive(client, 'e', 1);
  expect(await handler.handled.count(1)).toEqual([1]);
});

feature('long retries', 'each of several waits its time', async () => {
  const [url, pattern, times] = [await brokerUrl(), unique(), new Log<number>()];
  const retry = Retry({ attempts: 3, delay: 600, maxDelay: 600, inBrokerFrom: 100 });
  const { client, errors } = await startApp(url, [
    onEvent(pattern, () => (times.add(Date.now()), Promise.reject(new Error('no'))), retry),
  ]);
  await done(client.emit(pattern, 1));
  const [first, second, third] = await times.count(3);
  const early = [second - first, third - second].map((waited, n) => errors.items[n].retryIn! - waited);
  expect(Math.max(...early)).toBeLessThanOrEqual(2);
});

const LARGE = Buffer.alloc(6 << 20, 'abcdefg');

feature('streams', 'a handler that ends before its body has arrived holds up no other message', async () => {
  const [url, queue, seen] = [await brokerUrl(), unique(), new Log()];
  await put(url, queue, { messageId: 'large', body: LARGE }, { messageId: 'small', body: Buffer.from('x') });
  const handler = onEvent(
    queue,
    (_, context) => seen.add(context.getMessage().messageId),
    AmqpConsumer({ stream: true }),
  );
  const { app } = await startApp(url, [handler]);
  expect(await seen.count(2)).toEqual(['large', 'small']);
  await app.close();
  expect((await takeAll(url, queue)).map(({ messageId }) => messageId)).toEqual([]);
});

feature('streams', 'a body that fails is given its attempts, and is then a whole dead letter', async () => {
  const [url, queue, attempts] = [await brokerUrl(), unique(), new Log()];
  await put(url, queue, { body: LARGE });
  const handle = async (body, context) => {
    attempts.add(context.getAttempt());
    await buffer(body);
    throw new Error('no');
  };
  await startApp(url, [onEvent(queue, handle, AmqpConsumer({ stream: true }), Retry({ attempts: 2 }))]);
  const [letter] = await take(url, `${queue}.dlq`);
  expect([LARGE.equals(letter.body as Buffer), attempts.items]).toEqual([true, [1, 2]]);
});

feature('streams', 'a body that was sent in pieces is whole, also when it is delivered again', async () => {
  const [url, queue] = [await brokerUrl(), unique()];
  const connection = await open(url);
  await (await connection.openSender({ queue })).sendStream({}, Readable.from(['one ', 'two ', 'three']));
  const receiver = await connection.openReceiver({ queue }, { prefetch: 0 });
  receiver.addCredit(1);
  await (await receiver.receive())!.modify({ deliveryFailed: true });
  await receiver.close();
  expect(String((await take(url, queue))[0].body)).toBe('one two three');
});

feature('pausing', 'what waits in a paused instance goes to another', async () => {
  const [url, queue, first, second] = [await brokerUrl(), unique(), new Log(), new Log()];
  await put(url, queue, ...range(10).map((n) => json(n)));
  const handle = async (n) => {
    while (n === 1 && paused.server.stats()[queue].waiting < 8) await new Promise((resolve) => setTimeout(resolve, 5));
    if (n === 1) paused.server.pause(queue);
    first.add(n);
  };
  const paused = await createApp(url, [onEvent(queue, handle, AmqpConsumer({ concurrency: 1, prefetch: 20 }))]);
  await paused.app.listen();
  await first.count(2);
  await startApp(url, [onEvent(queue, second.add)]);
  expect([first.items, (await second.count(8)).sort()]).toEqual([[0, 1], range(10).slice(2)]);
});
