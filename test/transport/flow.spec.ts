import { createHash } from 'node:crypto';
import { expect, test } from '@jest/globals';
import { bufferCount, firstValueFrom, mergeMap, Subject } from 'rxjs';
import { AmqpConsumer, ClosedError, Retry } from '../../lib/index.js';
import { done, onEvent, onRequest, startApp, startClient } from '../support/app.js';
import { brokerUrl, dataOf, habitsUnderTest, json, open, put, take, takeAll, unique } from '../support/broker.js';
import { deferred, failureOf, Log, range } from '../support/events.js';

const habits = await habitsUnderTest();

test('orderBy keeps a key in order through retries, while other keys go on', async () => {
  const [url, pattern, finished, otherKeyDone] = [await brokerUrl(), unique(), new Log(), deferred()];
  const handle = async ({ key, n }, context) => {
    if (key === 'a' && n === 0 && context.getAttempt() === 1)
      throw await otherKeyDone.promise.then(() => new Error('once'));
    finished.add(`${key}${n}`);
    if (key === 'b' && n === 2) otherKeyDone.resolve();
  };
  const { client } = await startApp(url, [onEvent(pattern, handle, AmqpConsumer({ orderBy: (data) => data.key }))]);
  for (const n of range(3)) for (const key of 'ab') client.emit(pattern, { key, n });
  expect(await finished.count(6)).toEqual(['b0', 'b1', 'b2', 'a0', 'a1', 'a2']);
});

test('a message that waits for its retry does not take up a place', async () => {
  const [url, pattern, seen] = [await brokerUrl(), unique(), new Log()];
  const handle = (n) => (seen.add(n), n === 0 && Promise.reject(new Error('no')));
  const { client } = await startApp(url, [
    onEvent(pattern, handle, AmqpConsumer({ concurrency: 1 }), Retry({ attempts: 2, delay: 9000 })),
  ]);
  for (const n of range(4)) client.emit(pattern, n);
  expect(await seen.count(4)).toEqual(range(4));
});

test('batches fill to their size or their wait, and each message is settled on its own', async () => {
  const [url, pattern, batches] = [await brokerUrl(), unique(), new Log()];
  await put(url, pattern, ...range(7).map((n) => json(n)));
  const handle = async (payloads, context) => {
    if (payloads.includes(1)) await context.getBatch()[payloads.indexOf(1)].reject();
    batches.add(payloads);
  };
  const { app } = await startApp(url, [onEvent(pattern, handle, AmqpConsumer({ batch: { size: 3, wait: 300 } }))]);
  expect(await batches.count(3)).toEqual([[0, 1, 2], [3, 4, 5], [6]]);
  await app.close();
  expect([(await take(url, `${pattern}.dlq`)).map(dataOf), await takeAll(url, pattern)]).toEqual([[1], []]);
});

test('one poison message in a batch takes no other with it', async () => {
  const [url, pattern, handled] = [await brokerUrl(), unique(), new Log()];
  await put(url, pattern, ...range(4).map((n) => json(n)));
  const handle = (payloads) =>
    payloads.includes(2) ? Promise.reject(new Error('poison')) : payloads.forEach(handled.add);
  await startApp(url, [onEvent(pattern, handle, AmqpConsumer({ batch: { size: 4 } }), Retry({ attempts: 1 }))]);
  expect((await handled.count(3)).sort()).toEqual([0, 1, 3]);
  expect((await take(url, `${pattern}.dlq`)).map(dataOf)).toEqual([2]);
});

test('a paused pattern takes nothing and gives back what waits, until it is resumed', async () => {
  const [url, pattern, seen, gate] = [await brokerUrl(), unique(), new Log(), deferred()];
  await put(url, pattern, json('running'), json('waiting'));
  const { server, client } = await startApp(url, [
    onEvent(pattern, (data) => (seen.add(data), gate.promise), AmqpConsumer({ concurrency: 1 })),
  ]);
  await seen.count(1);
  server.pause(pattern);
  gate.resolve();
  await done(client.emit(pattern, 'during'));
  expect((await take(url, pattern, 2)).map(dataOf).sort()).toEqual(['during', 'waiting']);
  expect(server.health()).toMatchObject({ ready: true, consumers: { [pattern]: { paused: true } } });
  server.resume(pattern);
  await done(client.emit(pattern, 'after'));
  expect(await seen.count(2)).toEqual(['running', 'after']);
  expect(() => server.pause('unknown')).toThrow('no handler for "unknown"');
});

test('observe is bounded by settlement, and unsubscribing gives back what is unsettled', async () => {
  const [url, queue, seen, gate] = [await brokerUrl(), unique(), new Log(), new Subject()];
  await put(url, queue, ...range(6).map((n) => json(n)));
  const subscription = startClient(url)
    .observe(queue, { prefetch: 3 })
    .pipe(mergeMap((delivery) => (seen.add(delivery), gate)))
    .subscribe();
  await seen.count(3);
  expect((await take(url, queue, 2)).map(dataOf)).toEqual([3, 4]);
  await seen.items[0].accept();
  expect((await seen.count(4)).map(({ data }) => data)).toEqual([0, 1, 2, 5]);
  subscription.unsubscribe();
  expect((await take(url, queue, 3)).map(dataOf).sort()).toEqual([1, 2, 5]);
});

test('what firstValueFrom took from observe can still be settled, and a broken payload is dead-lettered', async () => {
  const [url, queue] = [await brokerUrl(), unique()];
  await put(url, queue, { contentType: 'application/json', body: Buffer.from('{') }, json(1), json(2));
  const client = startClient(url, { errorHooks: [{ onError() {} }] });
  const deliveries = await firstValueFrom(client.observe({ queue }).pipe(bufferCount(2)));
  await Promise.all(deliveries.map((delivery) => delivery.accept()));
  expect(String((await take(url, `${queue}.dlq`))[0].body)).toBe('{');
  await client.close();
  expect(await takeAll(url, queue)).toEqual([]);
});

test('shutdown lets running handlers emit and reply, and gives back the rest', async () => {
  const [url, pattern, output, started, gate] = [await brokerUrl(), unique(), unique(), new Log(), deferred()];
  const handle = async (n) => {
    started.add(n);
    await gate.promise;
    client.emit(output, n);
    return 'answered';
  };
  const { app, client } = await startApp(url, [onRequest(pattern, handle, AmqpConsumer({ concurrency: 1 }))]);
  const answer = done(startClient(url).send(pattern, 0));
  await started.count(1);
  await put(url, pattern, json(1), json(2));
  const closing = app.close();
  if (habits.keepsReleased) gate.resolve();
  expect((await take(url, pattern, 2)).map(dataOf).sort()).toEqual([1, 2]);
  gate.resolve();
  await closing;
  expect([await answer, started.items, (await takeAll(url, output)).map(dataOf), await takeAll(url, pattern)]).toEqual([
    'answered',
    [0],
    [0],
    [],
  ]);
  expect(await failureOf(done(client.emit(output, 1)))).toBeInstanceOf(ClosedError);
});

test('a handler that outlasts shutdownTimeout is signalled, and its message kept', async () => {
  const [url, pattern, contexts] = [await brokerUrl(), unique(), new Log()];
  const { app, client } = await startApp(
    url,
    [onEvent(pattern, (_, context) => new Promise(() => contexts.add(context)))],
    { shutdownTimeout: 30 },
  );
  await done(client.emit(pattern, 1));
  const [{ signal }] = await contexts.count(1);
  await app.close();
  expect(signal.reason).toBeInstanceOf(ClosedError);
  expect((await take(url, pattern)).map(dataOf)).toEqual([1]);
});

test('a handler can take its payload as a stream', async () => {
  const [url, pattern, digests] = [await brokerUrl(), unique(), new Log()];
  const chunks = range(40).map((n) => Buffer.alloc(100_000, n));
  const handle = async (body, context) => {
    const hash = createHash('sha256');
    for await (const chunk of body) hash.update(chunk);
    if (context.getAttempt() === 1) throw new Error('once');
    digests.add([hash.digest('hex'), context.getMessage().subject]);
  };
  await startApp(url, [onEvent(pattern, handle, AmqpConsumer({ stream: true }))]);
  const sender = await (await open(url)).openSender({ queue: pattern });
  await sender.sendStream(
    { subject: 'upload' },
    (async function* () {
      yield* chunks;
    })(),
  );
  expect(await digests.count(1)).toEqual([
    [createHash('sha256').update(Buffer.concat(chunks)).digest('hex'), 'upload'],
  ]);
});
