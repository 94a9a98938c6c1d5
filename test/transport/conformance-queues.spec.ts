// Conformance on any broker: events, requests and credit on queues.
import { expect } from '@jest/globals';
import { from } from 'rxjs';
import { AmqpConsumer, AmqpRecord } from '../../lib/index.js';
import { all, createApp, done, onEvent, onRequest, startApp, startClient } from '../support/app.js';
import { brokerUrl, dataOf, json, open, put, take, takeAll, unique } from '../support/broker.js';
import { feature } from '../support/conformance.js';
import { failureOf, Log, range } from '../support/events.js';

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

feature('drain', 'it brings what there is and gives back the rest', async () => {
  const [url, queue] = [await brokerUrl(), unique()];
  await put(url, queue, json(1), json(2));
  const receiver = await (await open(url)).openReceiver({ queue }, { prefetch: 0 });
  receiver.addCredit(5);
  await receiver.drain();
  expect([receiver.queued, receiver.credit]).toEqual([2, 0]);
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
