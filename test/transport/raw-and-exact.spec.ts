import { gzipSync } from 'node:zlib';
import { expect, test } from '@jest/globals';
import { firstValueFrom } from 'rxjs';
import { AmqpConsumer } from '../../lib/index.js';
import { done, onEvent, onRequest, startApp } from '../support/app.js';
import { brokerUrl, json, put, unique } from '../support/broker.js';
import { Log } from '../support/events.js';

const LARGE = { contentType: 'application/json', body: Buffer.from('{"id":9007199254740993}') };
/** Field 1 of a protobuf message, a string. With 91 or 123 bytes it begins like JSON. */
const protobuf = (length: number) => Buffer.concat([Buffer.from([0x0a, length]), Buffer.alloc(length, 'a')]);
const warningsIn = (lines) => lines.items.filter((line) => line.includes('bigIntegers'));

test('a rounded number logs one warning for each pattern', async () => {
  const [url, first, second, seen] = [await brokerUrl(), unique('a'), unique('b'), new Log()];
  for (const pattern of [first, second]) await put(url, pattern, LARGE, LARGE);
  const { lines } = await startApp(url, [onEvent(first, seen.add), onEvent(second, seen.add)]);
  await seen.count(4);
  expect(warningsIn(lines).sort()).toEqual([expect.stringContaining(first), expect.stringContaining(second)]);
});

test('with bigIntegers, a bigint is exact in a request and in its reply', async () => {
  const [url, pattern] = [await brokerUrl(), unique()];
  const { client } = await startApp(url, [onRequest(pattern, ({ id }) => ({ next: id + 2n }))], {
    bigIntegers: 'bigint',
  });
  expect(await done(client.send(pattern, { id: 9007199254740993n }))).toEqual({ next: 9007199254740995n });
});

test('bigIntegers holds for an observed message too', async () => {
  const [url, pattern] = [await brokerUrl(), unique()];
  await put(url, pattern, LARGE);
  const { client } = await startApp(url, [], { bigIntegers: 'string' });
  const delivery = await firstValueFrom(client.observe(pattern));
  await delivery.accept();
  expect(delivery.data).toEqual({ id: '9007199254740993' });
});

test('a deserializer gets the bytes of a body that cannot be decoded', async () => {
  const [url, pattern, seen] = [await brokerUrl(), unique(), new Log()];
  const messages = [{ body: protobuf(123) }, { body: protobuf(91) }, { body: protobuf(3), contentEncoding: 'zstd' }];
  await put(url, pattern, ...messages);
  await startApp(url, [onEvent(pattern, seen.add)], { deserializer: { deserialize: (data) => ({ data }) } });
  expect(await seen.count(3)).toEqual(messages.map(({ body }) => body));
});

test('a raw handler gets the bytes as they came, whatever they look like', async () => {
  const [url, pattern, seen] = [await brokerUrl(), unique(), new Log()];
  const messages = [
    ...[5, 40, 123].map((length) => ({ body: protobuf(length) })),
    json({ a: 1 }),
    { body: gzipSync('1'), contentEncoding: 'gzip' },
    { body: 'Zoë' },
  ];
  await put(url, pattern, ...messages);
  await startApp(url, [onEvent(pattern, seen.add, AmqpConsumer({ raw: true, concurrency: 1 }))]);
  expect(await seen.count(messages.length)).toEqual(messages.map(({ body }) => Buffer.from(body)));
});

test('a raw handler is spared the deserializer of the pattern that shares its queue', async () => {
  const [url, queue, seen] = [await brokerUrl(), unique(), new Log()];
  await put(url, queue, json(1, { subject: 'bytes' }), json(1, { subject: 'value' }));
  const handlers = [onEvent('bytes', seen.add, AmqpConsumer({ raw: true })), onEvent('value', seen.add)];
  await startApp(url, handlers, { defaultAddress: { queue }, deserializer: { deserialize: (n) => ({ data: n + 1 }) } });
  expect(await seen.count(2)).toEqual([Buffer.from('1'), 2]);
});

test('what a raw handler writes into its bytes does not reach its retry', async () => {
  const [url, pattern, seen] = [await brokerUrl(), unique(), new Log()];
  const spoil = (bytes) => {
    seen.add(String(bytes));
    if (seen.items.length === 1) throw new Error(String(bytes.fill('x')));
  };
  await put(url, pattern, { body: Buffer.from('abc') });
  await startApp(url, [onEvent(pattern, spoil, AmqpConsumer({ raw: true }))]);
  expect(await seen.count(2)).toEqual(['abc', 'abc']);
});
