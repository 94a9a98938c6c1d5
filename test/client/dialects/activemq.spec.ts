// What ActiveMQ Classic 5.17.2 was seen to do.
import { expect, test } from '@jest/globals';
import { Readable } from 'node:stream';
import { connect } from '../../../lib/client/index.js';
import { decodeMessage, encodeMessage } from '../../../lib/engine/index.js';
import { AmqpRecord, MessageRejected, MessageTooLargeError, Retry } from '../../../lib/index.js';
import { done, onEvent, startApp, startClient } from '../../support/app.js';
import { json, open, scripted, startPeer } from '../../support/broker.js';
import { later } from '../../support/cleanup.js';
import { deferred, failureOf, range } from '../../support/events.js';
import { OPENS, startStandIn } from '../../support/stand-in.js';

const rejecting = (pattern) => onEvent(pattern, () => Promise.reject(new MessageRejected('no')));

/** It passes what is sent to a temporary queue on at once, or, with its scheduler, the delayed message last. */
async function withScheduler(isOn) {
  let delayed;
  const broker = await startStandIn(OPENS.activemq, {
    onMessage(address, message) {
      if (!address.startsWith('temporary')) return;
      if (isOn && message.messageAnnotations) delayed = message;
      else void broker.deliver(address, message, ...(delayed ? [delayed] : []));
    },
  });
  return broker;
}

test.each([
  ['a queue', { queue: 'q' }, 'queue://q', 'queue://q.dlq'],
  [
    'a subscription',
    { topic: 't', subscription: 's' },
    'queue://Consumer.s.VirtualTopic.t',
    'queue://Consumer.s.VirtualTopic.t.dlq',
  ],
  ['a raw topic', 'topic://t', 'topic://t', 'queue://t.dlq'],
  ['a raw queue with options', 'q?consumer.exclusive=true', 'q?consumer.exclusive=true', 'queue://q.dlq'],
])('a dead letter of %s is copied, since ActiveMQ.DLQ may drop it', async (_, address, source, target) => {
  const broker = await startStandIn(OPENS.activemq);
  await startApp(broker.url, [rejecting('e')], { addresses: { e: address } });
  await broker.deliver(source, json(1, { durable: true }));
  expect(await broker.outcomes.count(1)).toEqual([{ kind: 'accepted' }]);
  expect(broker.messages.items).toMatchObject([
    { address: target, message: { applicationProperties: { 'dead-letter-description': 'no' } } },
  ]);
});

test('dead letters are redriven from ActiveMQ.DLQ, without what the broker noted on them', async () => {
  const broker = await startStandIn(OPENS.activemq);
  const moved = startClient(broker.url).redriveDeadLetters('q', { from: { queue: 'ActiveMQ.DLQ' }, limit: 1 });
  const applicationProperties = {
    own: 1,
    scheduledJobId: 'ID:1',
    AMQ_SCHEDULED_DELAY: 5,
    dlqDeliveryFailureCause: 'x',
  };
  await broker.deliver('queue://ActiveMQ.DLQ', json(1, { applicationProperties }));
  expect([await moved, broker.messages.items[0].address]).toEqual([1, 'queue://q']);
  expect(broker.messages.items[0].message.applicationProperties).toEqual({ own: 1 });
});

test('an oversized message is rejected if it is durable, and else held and reported', async () => {
  const broker = await startStandIn(OPENS.activemq);
  const { errors } = await startApp(broker.url, [onEvent('q', () => {})], { maxMessageSize: 1000 });
  await broker.deliver('queue://q', ...[false, true].map((durable) => ({ durable, body: Buffer.alloc(200_000) })));
  expect(await errors.find(({ action }) => action === 'hold')).toMatchObject({ scope: 'settlement' });
  expect(await broker.outcomes.count(1)).toMatchObject([
    { kind: 'rejected', error: { condition: 'amqp:link:message-size-exceeded' } },
  ]);
});

test('with its scheduler a delay is x-opt-delivery-time', async () => {
  const broker = await withScheduler(true);
  await done(startClient(broker.url).emit('q', new AmqpRecord(1, { deliverAt: new Date(4_000_000_000_000) })));
  expect(broker.messages.items.at(-1).message.messageAnnotations).toEqual({
    'x-opt-delivery-time': 4_000_000_000_000n,
  });
});

test('without its scheduler a delayed emit fails', async () => {
  const client = startClient((await withScheduler(false)).url);
  expect((await failureOf(done(client.emit('q', new AmqpRecord(1, { delay: 5000 }))))).message).toContain(
    'schedulerSupport',
  );
});

test('without its scheduler retries that would wait there fail the start', async () => {
  const handler = onEvent('q', () => {}, Retry({ delay: 5000, inBrokerFrom: 1000 }));
  const error = await failureOf(startApp((await withScheduler(false)).url, [handler]));
  expect(error.message).toMatch(/schedulerSupport.*inBrokerFrom/);
});

test('a long pause detaches the link once its handler is done, since released messages stay with it', async () => {
  const [broker, began, finish] = [await startStandIn(OPENS.activemq), deferred(), deferred()];
  const handler = onEvent('q', () => (began.resolve(), finish.promise));
  const { server, errors } = await startApp(broker.url, [handler], { concurrency: 1, prefetch: 5 });
  await broker.deliver('queue://q', ...range(3).map((n) => json(n)));
  await began.promise;
  server.pause('q');
  await broker.outcomes.count(2);
  expect(broker.detaches.items).toEqual([]);
  finish.resolve();
  await broker.attaches.count(2);
  expect(broker.outcomes.items.map(({ kind }) => kind)).toEqual(['released', 'released', 'accepted']);
  expect([(await broker.sourceAt('queue://q')).link.credit, errors.items]).toEqual([0, []]);
});

test('a streamed body goes as one data section, as the broker keeps only the last', async () => {
  const { connection, script } = await scripted({}, OPENS.activemq);
  const opening = connection.openSender({ queue: 'q' });
  await script.acceptLink();
  (await opening).sendStream({ messageId: 'm' }, Readable.from(['one ', 'two'])).catch(() => {});
  await script.expect('transfer');
  expect(String(decodeMessage((await script.expect('transfer')).payload!).body)).toBe('one two');
});

test('a streamed body beyond maxMessageSize is refused rather than gathered', async () => {
  const connection = await open((await startStandIn(OPENS.activemq)).url, { maxMessageSize: 1000 });
  const sender = await connection.openSender({ queue: 'q' });
  const body = Readable.from(range(3).map(() => Buffer.alloc(400)));
  expect(await failureOf(sender.sendStream({}, body))).toBeInstanceOf(MessageTooLargeError);
});

test.each(['activemq', 'artemis'])('%s: a streamed delivery is settled only after its last frame', async (name) => {
  const { connection, script } = await scripted({}, OPENS[name]);
  const opening = connection.openReceiver({ queue: 'q' }, { stream: true });
  const link = await script.acceptLink();
  await script.expect('flow');
  const bytes = encodeMessage({ messageId: 'm', body: Buffer.alloc(2000) });
  script.transfer(link, bytes.subarray(0, 1000), { more: true });
  const released = (await (await opening).receive())!.release();
  // The answer to an echo comes after anything that the release has written.
  script.send({ kind: 'flow', incomingWindow: 99, nextOutgoingId: 1, outgoingWindow: 99, echo: true }, link.channel);
  script.ignored.clear();
  await script.expect('flow');
  expect(script.received.filter(({ body }) => body?.kind === 'disposition')).toEqual([]);
  script.ignored.add('flow');
  script.send({ kind: 'transfer', handle: link.handle }, link.channel, bytes.subarray(1000));
  await Promise.all([released, script.expect('disposition', { state: { kind: 'released' } })]);
});

/** The container ids of a client's tries, while the broker refuses the first for a connection that is half open. */
async function idsAfterHalfOpen(containerId) {
  const peer = await startPeer();
  let failures = 0;
  const onConnectionError = () => ({ retry: true, delay: ++failures === 2 ? 2100 : 5 });
  const connecting = connect({ url: peer.url, containerId, onError() {}, errorPolicy: { onConnectionError } });
  const first = await peer.accept();
  const ids = [(await first.handshake(OPENS.activemq)).containerId];
  const connection = await connecting;
  later(() => connection.close({ timeout: 0 }));
  first.hangUp();
  while (ids.length < 4) {
    const next = await peer.accept();
    ids.push((await next.handshake(OPENS.activemq)).containerId);
    next.send({ kind: 'close', error: { condition: 'amqp:invalid-field', info: { 'invalid-field': 'container-id' } } });
    next.hangUp();
  }
  return ids.map((id) => id === ids[0]);
}

test("a random container id that stays taken for two seconds is changed, and the application's own is not", async () => {
  expect(await Promise.all([undefined, 'mine'].map(idsAfterHalfOpen))).toEqual([
    [true, true, true, false],
    [true, true, true, true],
  ]);
});

test('messages beyond the credit, as a pause brings them about, do not cost the link', async () => {
  const { connection, script } = await scripted({}, OPENS.activemq);
  const opening = connection.openReceiver('q', { prefetch: 1 });
  const link = await script.acceptLink();
  const receiver = await opening;
  receiver.pause();
  for (const n of range(3)) script.transfer(link, json(n));
  const deliveries = await Promise.all(range(3).map(() => receiver.receive({ timeout: 2000 })));
  expect(deliveries.map((delivery) => delivery?.isLost)).toEqual([false, false, false]);
});

test('a sender that detaches does not wait for the answer that never comes', async () => {
  const { connection, script } = await scripted({}, OPENS.activemq);
  const opening = connection.openSender('q');
  await script.acceptLink();
  const sender = await opening;
  await sender.detach({ timeout: Infinity });
  expect([(await script.expect('detach')).closed, sender.state]).toEqual([false, 'closed']);
});
