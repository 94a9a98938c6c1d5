import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { expect, test } from '@jest/globals';
import {
  amqp,
  ConfigurationError,
  DecodeError,
  DeliveryLostError,
  EncodeError,
  MessageAlreadySettledError,
  TimeoutError,
} from '../../../lib/client/index.js';
import { encodeMessage } from '../../../lib/engine/index.js';
import { dataOf, json, open, put, scripted, startBroker } from '../../support/broker.js';
import { failureOf, range } from '../../support/events.js';

async function scriptedReceiver(options = {}, connectOptions = {}) {
  const setup = await scripted(connectOptions);
  const opening = setup.connection.openReceiver('q', options);
  const link = await setup.script.acceptLink({
    initialDeliveryCount: 2 ** 32 - 2,
    offeredCapabilities: ['X'],
    properties: { p: 1 },
  });
  return { ...setup, link, receiver: await opening };
}

test("credit starts at the peer's delivery count, and is topped up in halves as messages are settled", async () => {
  const { script, link, receiver } = await scriptedReceiver({ prefetch: 4 });
  await script.expect('flow', { deliveryCount: 2 ** 32 - 2, linkCredit: 4 });
  script.chunkSize = 7;
  for (const n of range(3)) script.transfer(link, json(n), {}, 10);
  const deliveries = [await receiver.receive(), await receiver.receive(), await receiver.receive()];
  await deliveries[0]!.accept();
  await script.expect('disposition', { first: 0, settled: true });
  await script.expect('flow', { deliveryCount: 1, linkCredit: 2 });
  expect(deliveries.map((delivery) => dataOf(delivery!.message))).toEqual([0, 1, 2]);
});

test.each(['receiver', 'connection'])('closing the %s releases what nobody has taken, and no more', async (what) => {
  const { script, link, receiver, connection } = await scriptedReceiver({ prefetch: 3 });
  await script.expect('flow', { linkCredit: 3 });
  for (const n of range(3)) script.transfer(link, json(n));
  await receiver.receive();
  await receiver.drain();
  const closing = (what === 'receiver' ? receiver : connection).close({ timeout: 0 });
  for (const first of [1, 2]) await script.expect('disposition', { first, settled: true, state: { kind: 'released' } });
  await script.expect('detach');
  await closing;
});

test('the four outcomes, a state without settling, and a second settlement', async () => {
  const { script, link, receiver } = await scriptedReceiver();
  for (const n of range(4)) script.transfer(link, json(n), { deliveryTag: Buffer.from(`t${n}`), messageFormat: n });
  const next = async () => (await receiver.receive())!;
  const first = await next();
  first.update({ kind: 'received', sectionNumber: 1, sectionOffset: 2n });
  await script.expect('disposition', { first: 0, settled: false });
  await first.accept();
  await (await next()).reject({ condition: 'a:b', info: { n: 1 } });
  await (await next()).release();
  const last = await next();
  await last.modify({ deliveryFailed: true, annotations: { 'x-a': 1 } });
  const states: unknown[] = [];
  while (states.length < 4) states.push((await script.expect('disposition', { settled: true })).state);
  expect(states).toEqual([
    { kind: 'accepted' },
    { kind: 'rejected', error: { condition: 'a:b', info: { n: 1 } } },
    { kind: 'released' },
    { kind: 'modified', deliveryFailed: true, messageAnnotations: { 'x-a': 1 } },
  ]);
  expect([String(last.tag), last.messageFormat]).toEqual(['t3', 3]);
  await expect(last.accept()).rejects.toBeInstanceOf(MessageAlreadySettledError);
});

test("filters and a default outcome go out, and the remote's attach is at hand", async () => {
  const filter = { f: amqp.described('x:filter', 'v') };
  const { link, receiver } = await scriptedReceiver({
    filter,
    defaultOutcome: { kind: 'rejected' },
    name: 'mine',
    properties: { a: 1 },
  });
  expect(link).toMatchObject({
    name: 'mine',
    properties: { a: 1 },
    source: { filter, defaultOutcome: { kind: 'rejected' } },
  });
  expect(receiver.remote).toMatchObject({ offeredCapabilities: ['X'], properties: { p: 1 }, source: { address: 'q' } });
});

test('receive times out or is aborted without taking a later message', async () => {
  const { script, link, receiver } = await scriptedReceiver();
  expect([receiver.tryReceive(), await receiver.receive({ timeout: 5 })]).toEqual([undefined, undefined]);
  await expect(receiver.receive({ signal: AbortSignal.timeout(5) })).rejects.toMatchObject({ name: 'TimeoutError' });
  script.transfer(link, json(1));
  expect(dataOf((await receiver.receive())!.message)).toBe(1);
});

test('a message that crosses a drain is kept, also when the drain times out', async () => {
  const { script, link, receiver } = await scriptedReceiver({ prefetch: 0 });
  receiver.addCredit(3);
  const drained = receiver.drain();
  await script.expect('flow', { drain: true, linkCredit: 3 });
  script.transfer(link, json(1));
  script.grant(link, 0, 1, true);
  await drained;
  expect([receiver.queued, receiver.credit]).toEqual([1, 0]);
  receiver.addCredit(1);
  expect(await failureOf(receiver.drain({ timeout: 5 }))).toBeInstanceOf(TimeoutError);
  script.transfer(link, json(2));
  expect([await receiver.receive(), await receiver.receive()].map((delivery) => dataOf(delivery!.message))).toEqual([
    1, 2,
  ]);
});

test('in settle mode second a settlement waits for the answer, which may be an error', async () => {
  const { script, link, receiver } = await scriptedReceiver({ settleMode: 'second' });
  const settle = async (state) => {
    const first = script.transfer(link, json(1));
    const delivery = (await receiver.receive())!;
    const result = delivery.accept().then(
      () => delivery.remoteState,
      (error) => error,
    );
    await script.expect('disposition', { first, settled: false });
    script.send({ kind: 'disposition', role: 'sender', first, settled: true, state }, link.channel);
    return result;
  };
  expect(await settle({ kind: 'accepted' })).toEqual({ kind: 'accepted' });
  expect(await settle({ kind: 'rejected', error: { condition: 'x:lock-lost' } })).toMatchObject({
    name: 'DeliveryLostError',
    condition: 'x:lock-lost',
  });
});

test('messages that come settled or aborted free their credit by themselves', async () => {
  const { script, link, receiver } = await scriptedReceiver({ prefetch: 1 });
  await script.expect('flow', { linkCredit: 1 });
  script.transfer(link, Buffer.from('part'), { more: true });
  script.send({ kind: 'transfer', handle: link.handle, aborted: true }, link.channel);
  await script.expect('flow', { deliveryCount: 2 ** 32 - 1, linkCredit: 1 });
  script.transfer(link, json(1), { settled: true });
  expect((await receiver.receive())!.isRemotelySettled).toBe(true);
  await script.expect('flow', { deliveryCount: 0, linkCredit: 1 });
});

test('bytes that are no message throw when read, and can still be rejected', async () => {
  const { script, link, receiver } = await scriptedReceiver();
  script.transfer(link, Buffer.from('garbage'));
  const delivery = (await receiver.receive())!;
  expect(() => delivery.message).toThrow(DecodeError);
  await delivery.reject();
  expect([(await script.expect('disposition')).state!.kind, String(delivery.encoded)]).toEqual(['rejected', 'garbage']);
});

test('a message beyond maxMessageSize ends the link with its condition', async () => {
  const { script, link } = await scriptedReceiver({}, { maxMessageSize: 100 });
  expect(link.maxMessageSize).toBe(100n);
  script.transfer(link, Buffer.alloc(101), { more: true });
  expect((await script.expect('detach')).error!.condition).toBe('amqp:link:message-size-exceeded');
});

test.each([
  ['close', true],
  ['detach', false],
])('%s sends closed=%s with the error, and ends the loop', async (method, closed) => {
  const { script, link, receiver } = await scriptedReceiver();
  const next = receiver[Symbol.asyncIterator]().next();
  const closing = receiver[method]({ error: { condition: 'a:b' } });
  await script.expect('detach', { closed, error: { condition: 'a:b' } });
  script.send({ kind: 'detach', handle: link.handle, closed }, link.channel);
  await closing;
  expect((await next).done).toBe(true);
});

test('manual credit that was not used comes back after a reconnect', async () => {
  const broker = await startBroker();
  const receiver = await (await open(broker.url)).openReceiver('q', { prefetch: 0 });
  receiver.addCredit(1);
  broker.disconnectAll();
  await put(broker.url, 'q', json(1), json(2));
  await receiver.receive();
  expect(broker.counts('q')).toMatchObject({ ready: 1, unsettled: 1 });
});

test('a streamed body is readable before its end, and its footer after', async () => {
  const { script, link, receiver } = await scriptedReceiver({ stream: true });
  const bytes = encodeMessage({ subject: 's', body: Buffer.from('headtail'), footer: { 'x-sum': 1 } });
  const middle = bytes.indexOf('tail');
  script.transfer(link, bytes.subarray(0, middle), { more: true });
  const delivery = (await receiver.receive())!;
  expect([delivery.message, String(delivery.stream.read())]).toEqual([{ subject: 's' }, 'head']);
  script.send({ kind: 'transfer', handle: link.handle }, link.channel, bytes.subarray(middle));
  expect([String(await buffer(delivery.stream)), delivery.message.footer]).toEqual(['tail', { 'x-sum': 1 }]);
});

test.each(['abort', 'link loss'])('a stream fails on %s', async (fault) => {
  const { script, link, receiver } = await scriptedReceiver({ stream: true });
  script.transfer(link, { body: Buffer.from('part') }, { more: true });
  const { stream } = (await receiver.receive())!;
  if (fault === 'abort') script.send({ kind: 'transfer', handle: link.handle, aborted: true }, link.channel);
  else script.hangUp();
  expect(await failureOf(buffer(stream))).toBeInstanceOf(DeliveryLostError);
});

test('a reader that falls behind holds back its own link only', async () => {
  const broker = await startBroker();
  await put(broker.url, 'big', { body: Buffer.alloc(20_000_000) });
  const connection = await open(broker.url);
  const { stream } = (await (await connection.openReceiver('big', { stream: true })).receive())!;
  const [sender, receiver] = [await connection.openSender('small'), await connection.openReceiver('small')];
  for (const n of range(30)) await Promise.all([sender.send(json(n)), receiver.receive()]);
  expect(stream.readableLength).toBeLessThan(5_000_000);
  expect((await buffer(stream)).length).toBe(20_000_000);
});

test.each(['destroys the stream', 'settles'])('the link goes on after a data listener %s', async (act) => {
  const connection = await open((await startBroker()).url);
  const sender = await connection.openSender('q');
  await sender.sendStream({}, Readable.from(range(1000).map(() => Buffer.alloc(10_000))));
  await sender.send({ subject: 'next', body: 'x' });
  const receiver = await connection.openReceiver('q', { stream: true, prefetch: 2 });
  const delivery = (await receiver.receive())!;
  const { stream } = delivery;
  let chunks = 0;
  stream.on('data', () => {
    // By then the buffer is empty, so a chunk comes while its frame is being read.
    if (++chunks < 500 || stream.destroyed) return;
    if (act === 'settles') void delivery.accept();
    else stream.destroy();
  });
  expect((await receiver.receive())!.message.subject).toBe('next');
});

test('manual credit comes back for the messages that a lost link had queued or begun', async () => {
  const { script, link, receiver } = await scriptedReceiver({ prefetch: 0 });
  receiver.addCredit(5);
  for (const n of range(3)) script.transfer(link, json(n), { more: n === 2 });
  await receiver.receive();
  script.send({ kind: 'detach', handle: link.handle }, link.channel);
  await script.expect('detach');
  await script.expect('end');
  await script.acceptLink();
  expect((await script.expect('flow')).linkCredit).toBe(4);
});

test.each(['aborted', 'taken back'])('manual credit comes back for a message that is %s unseen', async (fate) => {
  const { script, link, receiver } = await scriptedReceiver({ prefetch: 0 });
  receiver.addCredit(1);
  await script.expect('flow');
  const first = script.transfer(link, json(1), { aborted: fate === 'aborted' });
  script.send({ kind: 'disposition', role: 'sender', first, state: { kind: 'released' } }, link.channel);
  script.ignored.add('disposition');
  expect([(await script.expect('flow')).linkCredit, receiver.queued]).toEqual([1, 0]);
});

test('a drain goes on while another caller still waits for it', async () => {
  const { script, link, receiver } = await scriptedReceiver();
  const patient = receiver.drain();
  expect(await failureOf(receiver.drain({ timeout: 1 }))).toBeInstanceOf(TimeoutError);
  script.grant(link, 0, 98, true);
  await patient;
  receiver.resume();
  expect(receiver.credit).toBe(100);
});

test('a streamed message can be settled anew after an outcome that cannot be written', async () => {
  const { script, link, receiver } = await scriptedReceiver({ stream: true }, { dialect: 'artemis' });
  script.transfer(link, json(1), { more: true });
  const delivery = (await receiver.receive())!;
  const failure = failureOf(delivery.modify({ annotations: { 'x-a': Symbol() } }));
  script.send({ kind: 'transfer', handle: link.handle }, link.channel);
  expect(await failure).toBeInstanceOf(EncodeError);
  await delivery.release();
  await script.expect('disposition', { state: { kind: 'released' } });
});

test('a RabbitMQ stream that is read settled goes on behind its last message', async () => {
  const { connection, script } = await scripted({ dialect: 'rabbitmq', declare: false });
  (connection.keeper.physical!.dialect as any).queues.lookUp = async () => 'hidden';
  const opening = connection.openReceiver({ queue: 's', offset: 'first' }, { senderSettleMode: 'settled' });
  const link = await script.acceptLink();
  const receiver = await opening;
  script.transfer(link, json(1, { messageAnnotations: { 'x-stream-offset': 7 } }), { settled: true });
  await receiver.receive();
  script.send({ kind: 'detach', handle: link.handle }, link.channel);
  await script.expect('detach');
  await script.expect('end');
  const [filter] = Object.values<any>((await script.acceptLink()).source!.filter!);
  expect(Number(filter.value)).toBe(8);
});

test('a window fills again for an application that settles only when it is full', async () => {
  const { url } = await startBroker();
  await put(url, 'q', ...range(30).map((n) => json(n)));
  const receiver = await (await open(url)).openReceiver('q', { prefetch: 10 });
  const seen: unknown[] = [];
  while (seen.length < 30) {
    const group = await Promise.all(range(10).map(() => receiver.receive()));
    for (const delivery of group) void (seen.push(dataOf(delivery!.message)), delivery!.accept());
  }
  expect(seen).toEqual(range(30));
});

test('an abort ends the wait for the answer to a settlement', async () => {
  const { script, link, receiver } = await scriptedReceiver({ stream: true, settleMode: 'second' });
  script.transfer(link, encodeMessage(json(1)), { more: true });
  const failure = failureOf((await receiver.receive())!.accept());
  await script.expect('disposition', { settled: false });
  script.send({ kind: 'transfer', handle: link.handle, aborted: true }, link.channel);
  expect(await failure).toBeInstanceOf(DeliveryLostError);
});

test('a message that crosses a pause uses manual credit', async () => {
  const { script, link, receiver } = await scriptedReceiver({ prefetch: 0 });
  receiver.addCredit(3);
  await script.expect('flow', { linkCredit: 3 });
  receiver.pause();
  script.transfer(link, json(1));
  await receiver.receive();
  receiver.resume();
  expect(receiver.credit).toBe(2);
});

test('a pause during a drain holds back later manual credit', async () => {
  const receiver = await (await open((await startBroker()).url)).openReceiver('q', { prefetch: 0 });
  receiver.addCredit(1);
  const drained = receiver.drain();
  receiver.pause();
  await drained;
  receiver.addCredit(3);
  expect(receiver.credit).toBe(0);
  receiver.resume();
  expect(receiver.credit).toBe(3);
});

test.each([0, 3])('prefetch %i: the late answer to a drain takes no credit that was given since', async (prefetch) => {
  const { script, link, receiver } = await scriptedReceiver({ prefetch });
  if (prefetch === 0) receiver.addCredit(3);
  expect(await failureOf(receiver.drain({ timeout: 1 }))).toBeInstanceOf(TimeoutError);
  if (prefetch === 0) receiver.addCredit(3);
  else receiver.resume();
  script.grant(link, 0, 1, true);
  let flow = await script.expect('flow');
  while (flow.deliveryCount !== 1) flow = await script.expect('flow');
  expect([flow.linkCredit, receiver.credit]).toEqual([3, 3]);
});

test('an iterator that is left while it waits takes no message, and other waits go on', async () => {
  const { script, link, receiver } = await scriptedReceiver();
  const iterator = receiver[Symbol.asyncIterator]();
  const left = iterator.next();
  const other = receiver.receive();
  await iterator.return!();
  script.transfer(link, json(1));
  expect([(await left).done, dataOf((await other)!.message)]).toEqual([true, 1]);
});

test("a drain in the very turn of a loss rejects with the link's error", async () => {
  const { script, link, receiver } = await scriptedReceiver({ stream: true });
  script.transfer(link, json(1), { more: true });
  const { stream } = (await receiver.receive())!;
  const drained = new Promise((resolve) => stream.once('error', () => resolve(receiver.drain())));
  script.send({ kind: 'detach', handle: link.handle, closed: true }, link.channel);
  expect(await failureOf(drained)).toMatchObject({ name: 'LinkError' });
});

test('credit that waits behind a pause counts towards the most that can be added', async () => {
  const { receiver } = await scriptedReceiver({ prefetch: 0, paused: true });
  receiver.addCredit(2 ** 31 - 1);
  expect(() => receiver.addCredit(1)).toThrow(ConfigurationError);
});
