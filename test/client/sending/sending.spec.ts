import { getEventListeners, once } from 'node:events';
import { PassThrough, Readable } from 'node:stream';
import { expect } from '@jest/globals';
import {
  Dialect,
  MessageTooLargeError,
  SendBufferFullError,
  SendError,
  TimeoutError,
} from '../../../lib/client/index.js';
import { json, open, scripted, startBroker, startProxy, take } from '../../support/broker.js';
import { failureOf, Log, range } from '../../support/events.js';
import { isCollected } from '../../support/garbage.js';
import { scriptedSender } from '../../support/scripted-sender.js';

const ACCEPTED = { kind: 'accepted' };

test("a send waits for credit, and fails with the peer's condition, description and info", async () => {
  const { script, sender, link, answer } = await scriptedSender({}, {}, 0);
  const error = { condition: 'x:full', description: 'no\nroom', info: { depth: 3 } };
  const results = [sender.send({ body: 1 }), ...range(3).map(() => failureOf(sender.send({ body: 2 })))];
  expect(sender.pending).toBe(4);
  script.grant(link, 4);
  for (const state of [ACCEPTED, { kind: 'rejected', error }, { kind: 'released' }, undefined]) await answer(state);
  const [, rejected, released, bare] = await Promise.all(results);
  expect(rejected).toMatchObject({ ...error, outcome: 'rejected', message: expect.stringContaining('no\\u000aroom') });
  expect([released.outcome, bare instanceof SendError]).toEqual(['released', true]);
});

test('a send that times out or is aborted before it has credit never goes out', async () => {
  const { script, sender, link, answer } = await scriptedSender({}, {}, 0);
  const controller = new AbortController();
  const aborted = failureOf(sender.send({ body: 1 }, { signal: controller.signal }));
  controller.abort('stop');
  const late = await failureOf(sender.send({ body: 2 }, { timeout: 10 }));
  expect([await aborted, late instanceof TimeoutError, late.message]).toEqual([
    'stop',
    true,
    expect.stringContaining('gives no credit'),
  ]);
  const sent = sender.send({ body: 3 });
  script.grant(link, 3);
  expect((await answer(ACCEPTED)).body).toBe(3);
  await sent;
});

test('during an outage sends wait in a bounded buffer, and fail with the cause', async () => {
  const proxy = await startProxy((await startBroker()).url);
  const states = new Log();
  const sender = await (
    await open(proxy.url, { maxBufferedMessages: 2, sendTimeout: 50, onStateChange: states.add })
  ).openSender('q');
  proxy.isRefusing = true;
  proxy.cut();
  await states.count(2);
  const [first, , third] = await Promise.all(range(3).map(() => failureOf(sender.send({ body: 1 }))));
  expect([first.name, first.cause.name, third instanceof SendBufferFullError]).toEqual([
    'TimeoutError',
    'ConnectionError',
    true,
  ]);
  const delayed = await Promise.all(range(3).map(() => failureOf(sender.send({ body: 1 }, { delay: 1000 }))));
  expect(delayed.map(({ name }) => name)).toEqual(['TimeoutError', 'TimeoutError', 'SendBufferFullError']);
});

test('a message too large for the broker fails its own send only', async () => {
  const { sender, answer } = await scriptedSender({}, { maxMessageSize: 200n });
  expect(await failureOf(sender.send({ body: Buffer.alloc(200) }))).toBeInstanceOf(MessageTooLargeError);
  await Promise.all([sender.send({ body: 1 }), answer(ACCEPTED)]);
});

test('a message that makes the broker end the session is found out, and the others go through', async () => {
  const { script, sender, link, answer } = await scriptedSender();
  const results = Promise.allSettled(['good', 'poison', 'good too'].map((body) => sender.send({ body })));
  const end = async (channel: number, transfers: number) => {
    for (let seen = 0; seen < transfers; seen++) await script.expect('transfer');
    script.send({ kind: 'end', error: { condition: 'amqp:decode-error' } }, channel);
    await script.expect('end');
    return script.acceptLink();
  };
  const second = await end(link.channel, 3);
  expect((await answer(ACCEPTED)).body).toBe('good');
  await end(second.channel, 1);
  expect((await answer(ACCEPTED)).body).toBe('good too');
  expect(await results).toMatchObject([
    { status: 'fulfilled' },
    { reason: { name: 'SendError', condition: 'amqp:decode-error' } },
    { status: 'fulfilled' },
  ]);
});

test('the policy retries a refused message, and an unrecognised condition is asked about first', async () => {
  const errorPolicy = {
    onMessageError: (_, failures) => ({ retry: failures < 2, delay: 0 }),
    onUnrecognizedError: () => ({ retry: true, delay: 0, counts: false }),
  };
  const { sender, answer } = await scriptedSender({ errorPolicy });
  const failure = failureOf(sender.send({ body: 1 }));
  const ids = new Set();
  for (const condition of ['vendor:busy', 'vendor:busy', 'amqp:not-allowed', 'amqp:not-found'])
    ids.add((await answer({ kind: 'rejected', error: { condition } })).messageId);
  expect([(await failure).condition, ids.size]).toEqual(['amqp:not-found', 1]);
});

test('settled sends, tags, formats and remote states', async () => {
  const { connection, script } = await scripted();
  const opening = connection.openSender('q', { settleMode: 'mixed' });
  const { channel } = await script.acceptLink();
  const sender = await opening;
  await sender.sendEncoded(Buffer.from('raw'), { settled: true, tag: Buffer.from('t'), messageFormat: 7 });
  await script.expect('transfer', { settled: true, deliveryTag: Buffer.from('t'), messageFormat: 7 });
  const states = new Log();
  const sent = sender.send(json(1), { onRemoteState: states.add });
  await script.expect('transfer', { settled: false });
  script.send(
    {
      kind: 'disposition',
      role: 'receiver',
      first: 1,
      state: { kind: 'received', sectionNumber: 0, sectionOffset: 1n },
    },
    channel,
  );
  script.send({ kind: 'disposition', role: 'receiver', first: 1, state: { kind: 'accepted' } }, channel);
  await sent;
  await script.expect('disposition', { role: 'sender', first: 1, settled: true });
  expect(states.items.map(({ kind }) => kind)).toEqual(['received', 'accepted']);
});

test('a source that fails aborts its delivery, and the next message goes through', async () => {
  const broker = await startBroker();
  const sender = await (await open(broker.url)).openSender('q');
  const failing = async function* () {
    yield 'part';
    throw new Error('disk');
  };
  const results = await Promise.allSettled([
    sender.sendStream({}, failing()),
    sender.sendStream({}, Readable.from(['a', 'b']), { footer: () => ({ 'x-n': 2 }) }),
    sender.send(json(1)),
  ]);
  expect(results).toMatchObject([{ reason: { message: 'disk' } }, { status: 'fulfilled' }, { status: 'fulfilled' }]);
  expect(await take(broker.url, 'q', 2)).toMatchObject([
    { body: Buffer.from('ab'), footer: { 'x-n': 2 } },
    { body: Buffer.from('1') },
  ]);
});

test('a receiver that rejects a message under way stops its source', async () => {
  const { connection, script } = await scripted();
  const opening = connection.openSender('q');
  const { channel } = await script.acceptLink();
  const source = new PassThrough();
  const failure = failureOf((await opening).sendStream({}, source));
  const closed = once(source, 'close').catch(() => {});
  await script.expect('transfer', { more: true });
  script.send({ kind: 'disposition', role: 'receiver', first: 0, settled: true, state: { kind: 'rejected' } }, channel);
  await script.expect('transfer', { aborted: true });
  await closed;
  expect([(await failure).outcome, source.destroyed]).toEqual(['rejected', true]);
});

test('closing a sender waits for its delayed send', async () => {
  const broker = await startBroker();
  const sender = await (await open(broker.url)).openSender({ queue: 'q' });
  await Promise.all([sender.send(json(1), { delay: 1 }), sender.close()]);
  expect(await broker.waitForMessages('q')).toHaveLength(1);
});

test('a link closes although its error has info that cannot be written', async () => {
  const { sender, script } = await scriptedSender();
  void sender.close({ error: { condition: 'shop:closed', info: { f() {} } }, timeout: 0 });
  expect([(await script.expect('detach')).error, await sender.closed]).toMatchObject([
    { condition: 'shop:closed' },
    undefined,
  ]);
});

test('sends that share a signal put one listener on it, and leave none', async () => {
  const { sender } = await scriptedSender({}, {}, 0);
  const abort = new AbortController();
  const failures = range(20).map((n) => failureOf(sender.send(json(n), { signal: abort.signal })));
  expect(getEventListeners(abort.signal, 'abort')).toHaveLength(1);
  abort.abort('enough');
  expect(new Set(await Promise.all(failures))).toEqual(new Set(['enough']));
  expect(getEventListeners(abort.signal, 'abort')).toEqual([]);
});

test('a batch that is sent during an outage keeps its place', async () => {
  const [broker, errors] = [await startBroker(), new Log()];
  const sender = await (await open(broker.url, { onError: errors.add })).openSender('q');
  broker.disconnectAll();
  await errors.count(1);
  await Promise.all([sender.sendBatch([json(1)]), sender.send(json(2))]);
  expect(broker.messages('q').map(({ data }) => data)).toEqual([1, 2]);
});

test('a send that has failed behind one that still waits does not keep its body alive', async () => {
  const { sender } = await scriptedSender({}, {}, 0);
  void failureOf(sender.send(json(1)));
  const timeOut = async (body: Buffer) => {
    await failureOf(sender.send({ body, applicationProperties: { a: 1 } }, { timeout: 1 }));
    return new WeakRef(body);
  };
  expect(await isCollected(await timeOut(Buffer.alloc(10)))).toBe(true);
});

test('a suspect that is tried again does not wait for the outcome of an aborted stream', async () => {
  const onMessageError = () => ({ retry: true, delay: 0 });
  const { script, sender, link, answer } = await scriptedSender({ errorPolicy: { delay: 1, onMessageError } });
  const sent = sender.send(json(1));
  await script.expect('transfer');
  script.send({ kind: 'detach', handle: link.handle, error: { condition: 'amqp:link:detach-forced' } }, link.channel);
  await script.expect('detach');
  await script.expect('end');
  await script.acceptLink();
  const source = new PassThrough();
  const streamed = failureOf(sender.sendStream({}, source));
  await answer({ kind: 'rejected' });
  await script.expect('transfer', { more: true });
  source.destroy(new Error('broken'));
  await script.expect('transfer', { aborted: true });
  await answer(ACCEPTED);
  expect([await sent, (await streamed).message]).toEqual([undefined, 'broken']);
});

test.each([-1, 1.5, 2 ** 32])('the message format %d is refused before it can break a frame', async (messageFormat) => {
  const { sender } = await scriptedSender();
  await expect(sender.send(json(1), { messageFormat, timeout: 1000 })).rejects.toThrow('A message format is');
});

test('a check that throws without a value fails the send', async () => {
  const checkMessage = () => {
    throw undefined;
  };
  const dialect = (context) => Object.assign(new Dialect(context), { checkMessage });
  const { connection, script } = await scripted({ dialect });
  const [sender] = await Promise.all([connection.openSender('q'), script.acceptLink()]);
  expect(await failureOf(sender.send({ applicationProperties: { a: 1 } }))).toBeInstanceOf(SendError);
});
