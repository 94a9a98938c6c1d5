import { expect, test } from '@jest/globals';
import { RpcException } from '@nestjs/microservices';
import { concat, EMPTY, firstValueFrom, from, of, Subject, throwError } from 'rxjs';
import { AmqpRecordBuilder, Retry, TimeoutError, Uuid } from '../../lib/index.js';
import { all, done, onEvent, onRequest, startApp, startClient } from '../support/app.js';
import { brokerUrl, dataOf, habitsUnderTest, json, open, put, take, takeAll, unique } from '../support/broker.js';
import { deferred, failureOf, Log, range } from '../support/events.js';

const habits = await habitsUnderTest();

async function serve(handle, ...decorators) {
  const [url, pattern] = [await brokerUrl(), unique()];
  return { url, pattern, ...(await startApp(url, [onRequest(pattern, handle, ...decorators)])) };
}

test('any JSON value, and a Buffer, comes back as it was sent', async () => {
  const { client, pattern } = await serve(async (data) => data);
  const values = [
    0,
    -1.5,
    '',
    '5',
    '{"a":1}',
    'é😀\ufffd',
    false,
    true,
    null,
    [],
    [null],
    {},
    { response: 1, err: 2, isDisposed: true },
    { pattern: 'p', data: 1 },
    Buffer.from([1]),
  ];
  expect(await Promise.all(values.map((value) => all(client.send(pattern, value))))).toEqual(
    values.map((value) => [value]),
  );
});

test('a handler without a result completes the call empty', async () => {
  const { client, pattern } = await serve((kind) => (kind === 'stream' ? EMPTY : undefined));
  expect(await all(client.send(pattern, 'value'))).toEqual([]);
  expect(await all(client.send(pattern, 'stream'))).toEqual([]);
});

test('many replies keep their order, and concurrent calls their own replies', async () => {
  const { client, pattern } = await serve((count) => from(range(count)));
  expect(await Promise.all([500, 1, 30].map((count) => all(client.send(pattern, count))))).toEqual([
    range(500),
    [0],
    range(30),
  ]);
});

test('a reply goes out while its stream is still open', async () => {
  const rest = new Subject();
  const { client, pattern } = await serve(() => concat(of('first'), rest));
  const seen = new Log();
  const finished = client.send(pattern, 1).forEach(seen.add);
  await seen.count(1);
  rest.next('second');
  rest.complete();
  await finished;
  expect(seen.items).toEqual(['first', 'second']);
});

test('errors reach the caller without internals, and the hooks with them', async () => {
  const secret = new Error('password=hunter2');
  const { client, pattern, errors, url } = await serve((kind) => {
    if (kind === 'stream')
      return concat(
        of(1),
        throwError(() => new RpcException('late')),
      );
    throw kind === 'rpc' ? new RpcException({ code: 7 }) : secret;
  });
  expect(await failureOf(done(client.send(pattern, 'rpc')))).toEqual({ code: 7 });
  expect(await failureOf(done(client.send(pattern, 'plain')))).toEqual({
    status: 'error',
    message: 'Internal server error',
  });
  const values = new Log();
  expect(await failureOf(client.send(pattern, 'stream').forEach(values.add))).toEqual({
    status: 'error',
    message: 'late',
  });
  expect(values.items).toEqual([1]);
  expect((await errors.count(3))[1]).toMatchObject({ error: secret, scope: 'handler', action: 'reply', attempt: 1 });
  expect(await takeAll(url, `${pattern}.dlq`)).toEqual([]);
});

test('a request is tried again only with @Retry', async () => {
  const { client, pattern } = await serve(
    (_, context) => (context.getAttempt() < 3 ? Promise.reject(new Error('no')) : 'third'),
    Retry({ attempts: 3 }),
  );
  expect(await done(client.send(pattern, 1))).toBe('third');
});

test('a result that is not JSON gives the caller an error', async () => {
  const { client, pattern, errors } = await serve(() => 1n);
  expect(await failureOf(done(client.send(pattern, 1)))).toMatchObject({ message: 'Internal server error' });
  expect((await errors.count(1))[0]).toMatchObject({ scope: 'send', error: { name: 'EncodeError' } });
});

test('a call times out, and its late reply disturbs nothing', async () => {
  const gate = deferred<string>();
  const { client, pattern } = await serve((data) => (data === 'slow' ? gate.promise : data));
  await done(client.send(pattern, 'warm'));
  const error = await failureOf(
    done(client.send(pattern, new AmqpRecordBuilder('slow').setOptions({ timeout: 50 }).build())),
  );
  expect(error).toBeInstanceOf(TimeoutError);
  expect(error.message).toContain(pattern);
  gate.resolve('late');
  expect(await done(client.send(pattern, 'next'))).toBe('next');
});

test('send is cold, and unsubscribing forgets the request', async () => {
  const calls = new Log();
  const { client, pattern } = await serve((data) => (calls.add(data), of(1, 2, 3)));
  client.send(pattern, 'never subscribed');
  client.send(pattern, 'given up at once').subscribe().unsubscribe();
  expect(await firstValueFrom(client.send(pattern, 'first only'))).toBe(1);
  expect(calls.items).toEqual(['first only']);
  expect((client as any).requester.pending.size).toBe(0);
});

test('an event handler answers a request, and a request handler takes an event', async () => {
  const [url, event, request, seen] = [await brokerUrl(), unique(), unique(), new Log()];
  const { client } = await startApp(url, [onEvent(event, () => 'ok'), onRequest(request, seen.add)]);
  expect(await done(client.send(event, 1))).toBe('ok');
  await done(client.emit(request, 2));
  expect(await seen.count(1)).toEqual([2]);
});

test("a foreign caller's ids come back with their types, and the flags are those of format 1", async () => {
  const { url, pattern } = await serve((data) =>
    data === 'stream'
      ? of(1, 2)
      : data === 'error'
        ? throwError(() => new RpcException('no'))
        : data === 'empty'
          ? undefined
          : data,
  );
  const connection = await open(url);
  const replies = await connection.openReceiver({ dynamic: true });
  const sender = await connection.openSender({ queue: pattern });
  const call = async (data, ids, count = 1) => {
    await sender.send(json(data, { replyTo: replies.address, ...ids }));
    const messages: any[] = [];
    while (messages.length < count) messages.push((await replies.receive())!.message);
    return messages;
  };
  for (const messageId of [
    'text',
    2n ** 64n - 1n,
    new Uuid('123e4567-e89b-12d3-a456-426614174000'),
    Buffer.from([1, 2]),
  ]) {
    const [reply] = await call('x', { messageId });
    expect([reply.correlationId, reply.applicationProperties, dataOf(reply)]).toEqual([messageId, undefined, 'x']);
  }
  expect((await call('x', { messageId: 'm', correlationId: 'c' }))[0].correlationId).toBe('c');
  const flags = async (data, count) => (await call(data, {}, count)).map((reply) => reply.applicationProperties);
  expect(await flags('stream', 2)).toEqual([{ 'reply-more': true }, undefined]);
  expect(await flags('error', 1)).toEqual([{ 'reply-error': true }]);
  expect(await flags('empty', 1)).toEqual([{ 'reply-empty': true }]);
});

test("a foreign responder's plain reply is a whole answer", async () => {
  const [url, pattern] = [await brokerUrl(), unique()];
  const answer = all(startClient(url).send(pattern, 1));
  const [request] = await take(url, pattern);
  const sender = await (await open(url)).openSender(request.replyTo!);
  await sender.send({ correlationId: request.messageId, body: '{"total":3}' });
  expect(await answer).toEqual([{ total: 3 }]);
});

test.each(['ID:', 'ID:AMQP_NO_PREFIX:'])("a JMS responder's reply, to %s and the id, is the answer", async (prefix) => {
  const [url, pattern] = [await brokerUrl(), unique()];
  const answer = done(startClient(url).send(pattern, 1));
  const [{ replyTo, messageId }] = await take(url, pattern);
  await (await (await open(url)).openSender(replyTo!)).send(json(2, { correlationId: prefix + messageId }));
  expect(await answer).toBe(2);
});

test('a reply that matches no request is counted', async () => {
  const [url, pattern] = [await brokerUrl(), unique()];
  const client = startClient(url);
  const answer = done(client.send(pattern, 1));
  const [{ replyTo, messageId }] = await take(url, pattern);
  const sender = await (await open(url)).openSender(replyTo!);
  for (const correlationId of ['nobody', undefined, messageId]) await sender.send(json(2, { correlationId }));
  await answer;
  expect(client.stats()).toEqual({ unmatchedReplies: 2 });
});

test('wrong reply addresses, by the thousand, disturb nothing, rerun nothing and create nothing', async () => {
  const calls = new Log();
  const { client, pattern, url, errors, app } = await serve((data) => (calls.add(data), data));
  const gone = unique('gone');
  const odd = ['/exchanges/none/key', '/queues/%zz', '/nonsense', '/queues/a/b', 'x'.repeat(5000), 'line\nbreak', gone];
  const addresses = [
    ...odd,
    ...range(habits.obeysDeclare ? 1500 : 100).map((n) => habits.lostReplyAddress(`${gone}.${n}`)),
  ];
  await put(url, pattern, ...addresses.map((replyTo, n) => json(n, { replyTo })));
  expect(await done(client.send(pattern, 'mine'))).toBe('mine');
  await calls.count(addresses.length + 1);
  if (habits.refusesLostReplies) await errors.count(addresses.length - (habits.obeysDeclare ? 0 : odd.length));
  expect(errors.items.filter(({ scope }) => scope !== 'send')).toEqual([]);
  expect((client.unwrap() as any).openSenders.size).toBeLessThan(10);
  await app.close();
  expect(calls.items).toHaveLength(addresses.length + 1);
  expect(await takeAll(url, pattern)).toEqual([]);
  if (!habits.obeysDeclare) return;
  await expect((await open(url, { declare: false })).openReceiver({ queue: gone })).rejects.toMatchObject({
    condition: 'amqp:not-found',
  });
});

test('a failed request whose caller is gone is dead-lettered, if the broker says that it is gone', async () => {
  const { pattern, url, errors } = await serve(() => Promise.reject(new Error('no')));
  await put(url, pattern, json('orphan', { replyTo: habits.lostReplyAddress(unique('gone')) }));
  if (!habits.refusesLostReplies) return expect(await errors.count(1)).toMatchObject([{ action: 'reply' }]);
  expect((await take(url, `${pattern}.dlq`)).map(dataOf)).toEqual(['orphan']);
});
