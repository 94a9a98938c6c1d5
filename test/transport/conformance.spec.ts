// What every broker does alike, and the clear error where one cannot. Point it at any broker with
// `AMQP_URL=... npm run test:conformance`. It needs the right to create queues, and leaves them behind.
import { expect, test } from '@jest/globals';
import { from } from 'rxjs';
import {
  AmqpRecord,
  AmqpTransactional,
  MessageModified,
  MessageRejected,
  MessageReleased,
  Retry,
  UnsupportedError,
} from '../../lib/index.js';
import { all, done, onEvent, onRequest, startApp, startClient } from '../support/app.js';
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
  const { client } = await startApp(
    url,
    [onEvent(pattern, (n) => (calls.add(n), Promise.reject(outcomes.shift())))],
    dialect === 'activemq' ? { deadLetter: { queue: `${pattern}.dlq` } } : {},
  );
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
  const { client, errors } = await startApp(url, handlers, {
    defaultAddress: { queue },
    deadLetter: { queue: `${queue}.dlq` },
  });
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
  const options = { deadLetter: { queue: `${pattern}.dlq` } };
  const first = await startApp(url, [handler()], options);
  await done(first.client.emit(pattern, 1));
  await first.errors.count(1);
  await first.app.close();
  expect(first.server.stats()[pattern]).toMatchObject({ retried: 1, released: 0 });
  await startApp(url, [handler()], options);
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
