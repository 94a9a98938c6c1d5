import { expect, test } from '@jest/globals';
import { connect } from 'amqplib';
import { AmqpRecord, MessageRejected } from '../../lib/index.js';
import { done, onEvent, startApp } from '../support/app.js';
import { brokerUrl, dataOf, json, open, put, take, takeAll, unique } from '../support/broker.js';
import { later } from '../support/cleanup.js';
import { Log, range } from '../support/events.js';

const url = await brokerUrl();
const rejecting = (pattern) => onEvent(pattern, () => Promise.reject(new MessageRejected('no')));

async function channel() {
  const connection = await connect(url);
  later(() => connection.close());
  return connection.createConfirmChannel();
}

async function rejectOneWith(queue, args) {
  const addresses = { [queue]: { queue, arguments: args } };
  const { client, app } = await startApp(url, [rejecting(queue)], { addresses });
  await done(client.emit(queue, 1));
  return app;
}

test.each([
  ['is missing', (name) => ({ 'x-dead-letter-exchange': name })],
  ['is not bound', () => ({ 'x-dead-letter-exchange': 'amq.direct' })],
  ['leads to a missing queue', (name) => ({ 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': name })],
])('with a dead-letter exchange that %s, a dead letter is in <queue>.dlq', async (_, argumentsWith) => {
  const queue = unique();
  await rejectOneWith(queue, argumentsWith(unique()));
  expect((await take(url, `${queue}.dlq`))[0].applicationProperties).toMatchObject({ 'dead-letter-description': 'no' });
});

test.each([
  [
    'an exchange, by its own key',
    (ops) => ({ 'x-dead-letter-exchange': 'amq.direct', 'x-dead-letter-routing-key': ops }),
  ],
  ["an exchange, by the message's key", () => ({ 'x-dead-letter-exchange': 'amq.direct' })],
  ['a queue', (ops) => ({ 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': ops })],
])("an operator's route to %s keeps the dead letter", async (_, argumentsWith) => {
  const [queue, ops] = [unique(), unique()];
  await put(url, ops);
  const admin = await channel();
  for (const key of [ops, queue]) await admin.bindQueue(ops, 'amq.direct', key);
  const app = await rejectOneWith(queue, argumentsWith(ops));
  expect((await take(url, ops)).map(dataOf)).toEqual([1]);
  await app.close();
  expect(await takeAll(url, `${queue}.dlq`)).toEqual([]);
});

const FULL_AT_ONE = { 'x-max-length': 1, 'x-overflow': 'reject-publish' };
const routeTo = (queue) => ({ 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': queue });

test("what an operator's full queue refuses is in <queue>.dlq", async () => {
  const [queue, ops] = [unique(), unique()];
  await (await channel()).assertQueue(ops, { arguments: FULL_AT_ONE });
  await startApp(url, [rejecting(queue)], { addresses: { [queue]: { queue, arguments: routeTo(ops) } } });
  await put(url, queue, ...range(3).map((n) => json(n)));
  const kept = [...(await take(url, `${queue}.dlq`, 2)), ...(await take(url, ops))];
  expect(kept.map(dataOf).sort()).toEqual([0, 1, 2]);
});

test('an oversized message is held rather than rejected to a queue that may be full', async () => {
  const [queue, ops] = [unique(), unique()];
  await (await channel()).assertQueue(ops, { arguments: FULL_AT_ONE });
  const options = { maxMessageSize: 1000, addresses: { [queue]: { queue, arguments: routeTo(ops) } } };
  const { app, errors } = await startApp(url, [onEvent(queue, () => {})], options);
  await put(url, ops, json('fills it'));
  await put(url, queue, { body: Buffer.alloc(2000) });
  await errors.find(({ action }) => action === 'hold');
  await app.close();
  expect(await take(url, queue)).toHaveLength(1);
});

test('an oversized message is rejected into <queue>.dlq, with its reason in an annotation', async () => {
  const queue = unique();
  await startApp(url, [onEvent(queue, () => {})], { maxMessageSize: 1000 });
  await put(url, queue, { body: Buffer.alloc(2000) });
  expect((await take(url, `${queue}.dlq`))[0].messageAnnotations).toMatchObject({
    'x-opt-dead-letter-reason': 'amqp:link:message-size-exceeded',
  });
});

test('a copy is not routed by the x-cc of its original', async () => {
  const [queue, other] = [unique(), unique()];
  const { client } = await startApp(url, [rejecting(queue)]);
  await put(url, other);
  await done(client.emit(queue, new AmqpRecord(1, { messageAnnotations: { 'x-cc': [other] } })));
  expect((await take(url, `${queue}.dlq`))[0].messageAnnotations).not.toHaveProperty('x-cc');
});

test.each([
  ['copied', 'auto'],
  ['rejected, as 0.1.0 did', 'broker'],
])('a message without a subject is routed by its key, also after it was %s and redriven', async (_, deadLetter) => {
  const [exchange, seen] = [unique(), new Log()];
  const place = { topic: 'asset.*', exchange, subscription: 's' };
  const handle = (_, context) => {
    seen.add(context.getPattern());
    if (seen.items.length === 1) throw new MessageRejected();
  };
  const { client } = await startApp(url, [onEvent('asset.ok', handle), onEvent('asset.failed', handle)], {
    addresses: { 'asset.ok': place, 'asset.failed': place },
    deadLetter,
  });
  (await channel()).publish(exchange, 'asset.failed', Buffer.from('{}'));
  expect(await client.redriveDeadLetters('asset.ok', { limit: 1, wait: 10_000 })).toBe(1);
  expect(await seen.count(2)).toEqual(['asset.failed', 'asset.failed']);
});

test('patterns that share a queue get all their bindings', async () => {
  const [queue, exchange, seen] = [unique(), unique(), new Log()];
  const keys = ['sms', 'mail'];
  const addresses = Object.fromEntries(keys.map((key) => [key, { queue, bindings: [{ exchange, key }] }]));
  await startApp(
    url,
    keys.map((key) => onEvent(key, seen.add)),
    { addresses },
  );
  const connection = await open(url);
  for (const key of keys) await (await connection.openSender({ topic: key, exchange })).send(json(key));
  expect(await seen.count(2)).toEqual(keys);
});
