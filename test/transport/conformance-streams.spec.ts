// Conformance on any broker: streamed bodies.
import { expect } from '@jest/globals';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { AmqpConsumer, Retry } from '../../lib/index.js';
import { onEvent, startApp } from '../support/app.js';
import { brokerUrl, open, put, take, takeAll, unique } from '../support/broker.js';
import { feature } from '../support/conformance.js';
import { Log } from '../support/events.js';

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
