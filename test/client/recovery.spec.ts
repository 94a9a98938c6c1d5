import { expect, jest, test } from '@jest/globals';
import { parseBrokerUrl } from '../../lib/client/broker-url.js';
import {
  ConnectionClosedError,
  ConnectionRedirectError,
  LinkError,
  MessageTooLargeError,
  SendBufferFullError,
  SendError,
  TimeoutError,
} from '../../lib/client/index.js';
import { resolveOptions } from '../../lib/client/options.js';
import { redirectTarget } from '../../lib/client/redirect.js';
import { decodeMessage } from '../../lib/engine/index.js';
import { json, open, scripted, startBroker, startPeer, startProxy, take } from '../support/broker.js';
import { later } from '../support/cleanup.js';
import { failureOf, Log, range } from '../support/events.js';

async function scriptedSender(options = {}, attach = {}, credit = 100) {
  const errors = new Log();
  const setup = await scripted({ onError: errors.add, ...options });
  const opening = setup.connection.openSender('q');
  const link = await setup.script.acceptLink(attach, credit);
  const answer = async (state) => {
    const { deliveryId, channel, payload } = await setup.script.expect('transfer');
    setup.script.send({ kind: 'disposition', role: 'receiver', first: deliveryId!, settled: true, state }, channel);
    return decodeMessage(payload!);
  };
  return { ...setup, link, errors, answer, sender: await opening };
}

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

test('a timed-out attach is detached and its session ended, and a late answer does no harm', async () => {
  const { connection, script } = await scripted();
  const failure = failureOf(connection.openSender('q', { timeout: 20 }));
  const channel = await script.acceptSession();
  const { name, handle } = await script.expect('attach');
  expect(await failure).toBeInstanceOf(TimeoutError);
  await script.expect('detach', { handle });
  await script.expect('end');
  script.send({ kind: 'attach', name, handle, role: 'receiver', target: {} }, channel);
  script.send({ kind: 'detach', handle, closed: true }, channel);
  script.send({ kind: 'end' }, channel);
  const opening = connection.openSender('q');
  await script.acceptLink();
  await opening;
  expect(connection.keeper.wire!.engine.connection.sessions.flatMap(({ links }) => links)).toHaveLength(1);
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

test('a link that the policy gives up on fails its work, and says so', async () => {
  const { script, sender, link, errors } = await scriptedSender({
    errorPolicy: { onLinkError: () => ({ retry: false }) },
  });
  const failure = failureOf(sender.send({ body: 1 }));
  script.send({ kind: 'detach', handle: link.handle, closed: true, error: { condition: 'vendor:gone' } }, link.channel);
  const error = await sender.closed;
  expect([error instanceof LinkError, await failure, sender.state, sender.error]).toEqual([
    true,
    error,
    'failed',
    error,
  ]);
  expect(errors.items).toMatchObject([{ error, scope: 'link', isFinal: true, link: sender }]);
});

test('a connection that the policy gives up on ends its receivers with the error', async () => {
  const { connection, script } = await scripted({ errorPolicy: { maxRetries: 0 } });
  const opening = connection.openReceiver('q');
  await script.acceptLink();
  const next = failureOf((await opening)[Symbol.asyncIterator]().next());
  script.send({ kind: 'close', error: { condition: 'com.vendor:maintenance', info: { until: 5 } } });
  const error = await connection.closed;
  expect([error instanceof ConnectionClosedError, error!.info, await next, connection.state]).toEqual([
    true,
    { until: 5 },
    error,
    'failed',
  ]);
});

test.each(['failRead', 'failWrite'])(
  'after %s the system error is reported with its code, and it reconnects',
  async (fault) => {
    const [peer, errors] = [await startPeer(), new Log()];
    const connecting = open(peer.url, { createStream: peer.createStream, onError: errors.add });
    const script = await peer.accept();
    await script.handshake();
    const connection = await connecting;
    const cause = Object.assign(new Error('broken pipe'), { code: 'EPIPE' });
    script[fault](cause);
    const opening = connection.openSender('q');
    const again = await peer.accept();
    await again.handshake();
    await again.acceptLink();
    await opening;
    expect(errors.items).toMatchObject([{ scope: 'connection', error: { code: 'EPIPE', cause } }]);
  },
);

test('a blocked event loop is not mistaken for a silent peer', async () => {
  const { connection, script } = await scripted({ idleTimeout: 400, errorPolicy: { maxRetries: 0 } });
  // The heartbeat is in the socket while the clock jumps past the timeout, as after a long synchronous task.
  script.send(undefined);
  await Promise.resolve();
  const now = performance.now.bind(performance);
  const clock = jest.spyOn(performance, 'now').mockImplementation(() => now() + 60_000);
  later(() => clock.mockRestore());
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 60);
  const opening = connection.openSender('q');
  await script.acceptLink();
  expect((await opening).state).toBe('open');
});

test('a connection redirect is followed to a listed host', async () => {
  const broker = await startBroker();
  const states = new Log();
  const { connection, script } = await scripted({ onStateChange: states.add });
  script.send({
    kind: 'close',
    error: { condition: 'amqp:connection:redirect', info: { 'network-host': '127.0.0.1', port: broker.port } },
  });
  await states.count(3);
  expect(connection.dialect).toBe('embedded');
});

test('a redirect goes to another host only when allowed, and never from TLS to plain text', () => {
  const target = (info, options = {}) => {
    const settings = resolveOptions({ url: ['amqps://u:p@a.test', 'amqp://plain.test'], ...options });
    return String(
      redirectTarget(new ConnectionRedirectError('', { info }), parseBrokerUrl('amqps://u:p@a.test'), settings),
    );
  };
  expect(() => target({ 'network-host': 'b.test' })).toThrow('allowRedirects');
  expect(target({ 'network-host': 'b.test', port: 5672 }, { allowRedirects: ['B.test'] })).toBe('amqps://b.test:5672');
  expect(() => target({ 'network-host': 'plain.test', port: 5672 }, { allowRedirects: true })).toThrow(
    'from TLS to plain text',
  );
  expect(() => target({ 'network-host': 'b.test', scheme: 'amqp' }, { allowRedirects: true })).toThrow(
    'from TLS to plain text',
  );
  expect(() => target({ 'network-host': 'a.test/@x' }, { allowRedirects: true })).toThrow('no valid host');
});

test('a link redirect is followed to another address, and to another broker', async () => {
  const broker = await startBroker();
  const { script, sender, link } = await scriptedSender();
  const redirect = async ({ handle, channel }, info) => {
    script.send({ kind: 'detach', handle, closed: true, error: { condition: 'amqp:link:redirect', info } }, channel);
    await script.expect('detach');
    await script.expect('end');
  };
  await redirect(link, { address: 'moved' });
  const moved = await script.acceptLink();
  expect(moved.target!.address).toBe('moved');
  await redirect(moved, { 'network-host': '127.0.0.1', port: broker.port, address: 'far' });
  await sender.send(json(1));
  expect(await take(broker.url, 'far')).toHaveLength(1);
});

test('hundreds of links fit few channels and handles', async () => {
  const broker = await startBroker({ channelMax: 7, handleMax: 63 });
  const connection = await open(broker.url);
  const senders = await Promise.all(range(300).map((n) => connection.openSender(`q${n}`)));
  await Promise.all(senders.map((sender) => sender.send(json(1))));
  expect(broker.queues).toHaveLength(300);
});
