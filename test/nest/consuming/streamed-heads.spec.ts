import { PassThrough } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { expect, test } from '@jest/globals';
import { AmqpConsumer, MessageRejected } from '../../../lib/index.js';
import { onEvent, startApp } from '../../support/app.js';
import { open, put, startBroker, take } from '../../support/broker.js';
import { Log } from '../../support/events.js';

const STREAMED = AmqpConsumer({ stream: true });

test.each([
  ['has read its body', buffer],
  ['has not read its body', async () => {}],
])('what a handler that %s does to its message does not reach the dead letter', async (_, read) => {
  const [broker, runs] = [await startBroker(), new Log()];
  const handle = async (body, context) => {
    const message = context.getMessage();
    if (runs.items.length === 0) message.subject = message.applicationProperties.step = 'next';
    runs.add(await read(body));
    throw new MessageRejected('no');
  };
  await startApp(broker.url, [onEvent('p', handle, STREAMED)], { deadLetter: { queue: 'parked' } });
  const head = { messageId: 'a', subject: 'p', applicationProperties: { step: 'first' } };
  await put(broker.url, 'p', { ...head, body: Buffer.from('whole') });
  expect(await take(broker.url, 'parked')).toMatchObject([head]);
  expect(runs.items).toHaveLength(1);
});

test('a dead letter has the footer that arrives while its body is being copied', async () => {
  const broker = await startBroker();
  const handle = () => Promise.reject(new MessageRejected('no'));
  await startApp(broker.url, [onEvent('p', handle, STREAMED)], { deadLetter: { queue: 'parked' } });
  const connection = await open(broker.url);
  const sender = await connection.openSender({ queue: 'p' });
  await sender.sendStream({}, new PassThrough().end(Buffer.alloc(6 << 20)), { footer: () => ({ 'x-done': true }) });
  const parked = await (await connection.openReceiver({ queue: 'parked' })).receive();
  expect(parked!.message.footer).toEqual({ 'x-done': true });
});

test('a message that was asked for before its body was read has the footer afterwards', async () => {
  const [broker, footers] = [await startBroker(), new Log()];
  const handle = async (body, context) => {
    const message = context.getMessage();
    await buffer(body);
    footers.add(message.footer);
  };
  await startApp(broker.url, [onEvent('p', handle, STREAMED)]);
  const sender = await (await open(broker.url)).openSender({ queue: 'p' });
  await sender.sendStream({}, new PassThrough().end(Buffer.alloc(6 << 20)), { footer: () => ({ 'x-done': true }) });
  expect(await footers.count(1)).toEqual([{ 'x-done': true }]);
});
