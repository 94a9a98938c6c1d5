import { expect, test } from '@jest/globals';
import { of, toArray } from 'rxjs';
import { AmqpRecord, DecodeError, MessageTooLargeError } from '../../lib/index.js';
import { done, onEvent, onRequest, startApp } from '../support/app.js';
import { brokerUrl, habitsUnderTest, json, put, take, takeAll, unique } from '../support/broker.js';
import { failureOf, Log } from '../support/events.js';
import { BROKEN, ORDER, OTHER_VALUES, SAME_ORDER } from '../support/payloads.js';

async function consume(messages, options = {}) {
  const [url, pattern, seen] = [await brokerUrl(), unique(), new Log()];
  await put(url, pattern, ...messages);
  const app = await startApp(
    url,
    [onEvent(pattern, (data, context) => seen.add([context.getMessage().subject, data]))],
    { concurrency: 1, maxMessageSize: 1_000_000, ...options },
  );
  return { url, pattern, seen, ...app };
}

const named = (cases) => cases.map(([subject, message]) => ({ ...message, subject }));

test('every way of sending the same order gives the handler the same value', async () => {
  const { seen } = await consume(named(SAME_ORDER));
  expect(await seen.count(SAME_ORDER.length)).toEqual(SAME_ORDER.map(([name]) => [name, ORDER]));
});

test('a reply that is a record of nothing has no value, as one without the record', async () => {
  const [url, one, stream] = [await brokerUrl(), unique(), unique()];
  const nothing = new AmqpRecord(undefined, { applicationProperties: { cache: 'miss' } });
  const { client } = await startApp(url, [
    onRequest(one, () => nothing),
    onRequest(stream, () => of(1, nothing, 2, nothing)),
  ]);
  expect(await done(client.send(one, null).pipe(toArray()))).toEqual([]);
  expect(await done(client.send(stream, null).pipe(toArray()))).toEqual([1, undefined, 2]);
});

test('text arrives as a string, and other bytes as a Buffer', async () => {
  const { seen } = await consume(named(OTHER_VALUES));
  expect(await seen.count(OTHER_VALUES.length)).toEqual(OTHER_VALUES.map(([name, , value]) => [name, value]));
});

test('what is broken or ambiguous is dead-lettered with its cause, and the next message runs', async () => {
  const { seen, errors, url, pattern } = await consume([...named(BROKEN), json('next')]);
  expect(await seen.count(1)).toEqual([[undefined, 'next']]);
  const events = await errors.count(BROKEN.length);
  for (const [index, [subject, , cause]] of BROKEN.entries()) {
    expect(events[index]).toMatchObject({
      scope: 'decode',
      action: 'dead-letter',
      message: { subject },
      error: expect.any(DecodeError),
    });
    expect((events[index].error as Error).message).toMatch(cause);
  }
  const dead = await take(url, `${pattern}.dlq`, BROKEN.length);
  expect(dead.map(({ subject }) => subject).sort()).toEqual(BROKEN.map(([name]) => name).sort());
});

test('a message beyond maxMessageSize is kept whole, and the next one runs', async () => {
  const messageId = unique();
  const { seen, errors, url, pattern, app } = await consume([
    { messageId, body: Buffer.alloc(1_500_000) },
    json('next'),
  ]);
  expect(await seen.count(1)).toEqual([[undefined, 'next']]);
  expect((await errors.count(1))[0].error).toBeInstanceOf(MessageTooLargeError);
  await app.close();
  const place = (await habitsUnderTest()).placeOfOversized(pattern);
  const kept = await (place === 'ActiveMQ.DLQ' ? takeAll(url, place) : take(url, place));
  expect(kept.find((message) => message.messageId === messageId)!.body).toHaveLength(1_500_000);
});

test('a __proto__ key is only data', async () => {
  const { seen } = await consume([
    { body: '{"__proto__":{"admin":true}}' },
    { body: new Map([['__proto__', new Map([['admin', true]])]]) },
  ]);
  for (const [, data] of await seen.count(2)) {
    expect([data.admin, Object.keys(data), ({} as any).admin]).toEqual([undefined, ['__proto__'], undefined]);
  }
});

test('the caller of an undecodable request is told why', async () => {
  const [url, pattern] = [await brokerUrl(), unique()];
  const { client } = await startApp(url, [onRequest(pattern, () => 1)]);
  const error = await failureOf(
    done(client.send(pattern, new AmqpRecord(Buffer.from('{'), { contentType: 'application/json' }))),
  );
  expect(error.message).toMatch(/not valid JSON/);
  await take(url, `${pattern}.dlq`);
});
