import { expect, test } from '@jest/globals';
import { Observable, Subject } from 'rxjs';
import { AmqpConsumer, AmqpRecordBuilder, ConfigurationError, EncodeError, LinkError } from '../../lib/index.js';
import { done, onEvent, startApp, startClient } from '../support/app.js';
import { brokerUrl, dataOf, habitsUnderTest, json, put, take, takeAll, unique } from '../support/broker.js';
import { deferred, failureOf, Log, range } from '../support/events.js';

const habits = await habitsUnderTest();

test('an event reaches its handler with its context, and is gone afterwards', async () => {
  const [url, pattern, seen] = [await brokerUrl(), unique(), new Log()];
  const { client, app } = await startApp(url, [
    onEvent(pattern, (data, context) => seen.add([data, context.getPattern(), context.getDeliveryCount()])),
  ]);
  await done(client.emit(pattern, { id: 1 }));
  expect(await seen.count(1)).toEqual([[{ id: 1 }, pattern, 0]]);
  await app.close();
  expect(await takeAll(url, pattern)).toEqual([]);
});

test('an event is on the wire as format 1 says, and waits for a consumer', async () => {
  const [url, pattern] = [await brokerUrl(), unique()];
  const client = startClient(url);
  await done(client.emit(pattern, { note: 'é' }));
  await done(client.emit(pattern, Buffer.from([0, 255])));
  const [first, second] = await take(url, pattern, 2);
  expect(first).toMatchObject({
    durable: true,
    subject: pattern,
    contentType: 'application/json',
    body: Buffer.from('{"note":"é"}'),
  });
  expect(second).toMatchObject({ contentType: 'application/octet-stream', body: Buffer.from([0, 255]) });
  expect(new Set([first.messageId, second.messageId, undefined]).size).toBe(3);
});

test('a record sets message fields, over messageDefaults', async () => {
  const [url, pattern] = [await brokerUrl(), unique()];
  const client = startClient(url, {
    messageDefaults: { durable: false, applicationProperties: { app: 'a', tenant: 'x' } },
  });
  const options = {
    messageId: 'm1',
    correlationId: 'c1',
    groupId: 'g',
    priority: 7,
    applicationProperties: { tenant: 'y' },
  };
  await done(
    client.emit(pattern, new AmqpRecordBuilder('<a/>').setOptions({ ...options, contentType: 'text/xml' }).build()),
  );
  const [message] = await take(url, pattern);
  expect(message).toMatchObject({
    ...options,
    applicationProperties: { app: 'a', tenant: 'y' },
    body: Buffer.from('<a/>'),
  });
  expect(message.durable).toBeFalsy();
});

test.each([
  ['application/x-ndjson', '1\n2\n'],
  ['application/jsonl', '1\n2\n'],
  ['application/json-seq', '1\n2\n'],
  ['text/plain; name=a.json', '1\n2\n'],
  ['application/json; charset=utf-8', '"1\\n2\\n"'],
  ['application/ld+json', '"1\\n2\\n"'],
])('a string is quoted only if its type, here %s, is that of one JSON value', async (contentType, body) => {
  const [url, pattern] = [await brokerUrl(), unique()];
  await done(startClient(url).emit(pattern, new AmqpRecordBuilder('1\n2\n').setOptions({ contentType }).build()));
  const [message] = await take(url, pattern);
  expect(message.body).toEqual(Buffer.from(body));
});

test('object patterns match in any key order, and odd names are only names', async () => {
  const [url, id, seen] = [await brokerUrl(), unique(), new Log()];
  const odd = `${id}/a b?c#d%20é`;
  const { client } = await startApp(url, [onEvent({ cmd: 'sum', id }, seen.add), onEvent(odd, seen.add)]);
  await done(client.emit({ id, cmd: 'sum' }, 'object'));
  await seen.count(1);
  await done(client.emit(odd, 'odd'));
  expect(await seen.count(2)).toEqual(['object', 'odd']);
});

test('a message is not accepted until all its handlers have finished', async () => {
  const [url, pattern, started] = [await brokerUrl(), unique(), new Log()];
  const stream = new Subject();
  const handlers = [
    onEvent(pattern, () => started.add('plain')),
    onEvent(pattern, () => new Observable((subscriber) => (started.add('stream'), stream.subscribe(subscriber)))),
  ];
  const { client, app } = await startApp(url, handlers, { shutdownTimeout: 50 });
  await done(client.emit(pattern, 1));
  expect((await started.count(2)).sort()).toEqual(['plain', 'stream']);
  await app.close();
  expect((await take(url, pattern)).map(dataOf)).toEqual([1]);
});

test('no more are taken than concurrency and prefetch allow', async () => {
  const [url, pattern, started, gate] = [await brokerUrl(), unique(), new Log(), deferred()];
  await put(url, pattern, ...range(10).map((n) => json(n)));
  const handler = onEvent(
    pattern,
    (n) => (started.add(n), gate.promise),
    AmqpConsumer({ concurrency: 2, prefetch: 3 }),
  );
  const { server } = await startApp(url, [handler]);
  await started.count(2);
  expect((await take(url, pattern, 7)).map(dataOf)).toEqual([3, 4, 5, 6, 7, 8, 9]);
  expect(server.stats()[pattern]).toMatchObject({ received: 3, running: 2, waiting: 1, accepted: 0 });
  gate.resolve();
  expect(await started.count(3)).toEqual([0, 1, 2]);
});

test('stuck messages hold up neither their own pattern nor another', async () => {
  const [url, slow, fast, seen, gate] = [await brokerUrl(), unique(), unique(), new Log(), deferred()];
  const handlers = [
    onEvent(slow, (n) => (n < 7 ? gate.promise : seen.add(n)), AmqpConsumer({ concurrency: 8, prefetch: 8 })),
    onEvent(fast, seen.add),
  ];
  const { client } = await startApp(url, handlers);
  for (const n of range(30)) client.emit(slow, n);
  client.emit(fast, 'fast');
  expect(await seen.count(24)).toContain('fast');
  gate.resolve();
});

test('two thousand events arrive once each, in order', async () => {
  const [url, pattern, seen] = [await brokerUrl(), unique(), new Log()];
  const { client } = await startApp(url, [onEvent(pattern, seen.add)], { concurrency: 1, prefetch: 100 });
  await Promise.all(range(2000).map((n) => done(client.emit(pattern, n))));
  expect(await seen.count(2000)).toEqual(range(2000));
}, 120_000);

test('a payload of several frames arrives whole', async () => {
  const [url, pattern, seen] = [await brokerUrl(), unique(), new Log()];
  const { client } = await startApp(url, [onEvent(pattern, seen.add)]);
  const text = range(400_000).join('é');
  await done(client.emit(pattern, text));
  expect((await seen.count(1))[0] === text).toBe(true);
});

test('with declare: false a missing queue fails the emit and the start by name, unless the broker makes it', async () => {
  const [url, pattern] = [await brokerUrl(), unique()];
  const isMade =
    !habits.obeysDeclare &&
    (await done(startClient(url, { declare: false }).emit(pattern, 1)).then(
      () => true,
      () => false,
    ));
  if (isMade) return expect((await takeAll(url, pattern)).map(dataOf)).toEqual([1]);
  const errors = [
    await failureOf(done(startClient(url, { declare: false }).emit(pattern, 1))),
    await failureOf(startApp(url, [onEvent(pattern, () => {})], { declare: false })),
  ];
  for (const error of errors) {
    expect(error).toBeInstanceOf(LinkError);
    expect(error.condition).toBe('amqp:not-found');
    expect(error.message).toMatch(new RegExp(`${pattern}.*create it on the broker`));
  }
});

test('a payload that cannot be sent fails its own emit only', async () => {
  const [url, pattern] = [await brokerUrl(), unique()];
  const client = startClient(url);
  expect(await failureOf(done(client.emit(pattern, { big: 1n })))).toBeInstanceOf(EncodeError);
  expect(await failureOf(done(client.emit(pattern, undefined)))).toBeInstanceOf(ConfigurationError);
  await done(client.emit(pattern, null));
  expect((await takeAll(url, pattern)).map(dataOf)).toEqual([null]);
});
