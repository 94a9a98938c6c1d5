import { expect, test } from '@jest/globals';
import { encodeFrame, Engine, IllegalStateError, PROTOCOL_HEADERS } from '../../lib/engine/index.js';
import { enginePair } from '../support/engines.js';
import { range } from '../support/events.js';
import { readFrames } from '../support/frames.js';

const ACCEPTED = { kind: 'accepted' } as const;
const one = Buffer.from([1]);

test('open, begin and attach are pipelined in one write', () => {
  const { client, newSession } = enginePair();
  newSession().sender('s').attach({ target: {} });
  expect(readFrames([client.takeOutput()!]).map(({ body }) => body!.kind)).toEqual(['open', 'begin', 'attach']);
});

test("channels and handles are reused within the peer's maxima, once it has answered", () => {
  const { client, pump, newSession, newSender } = enginePair({ channelMax: 1, begin: { handleMax: 0 } });
  const [first, second] = [newSession(), newSession()];
  const link = newSender(1, first);
  expect(() => client.connection.session()).toThrow('all of its 2 channels');
  link.close();
  second.end();
  expect(() => first.sender('early')).toThrow(IllegalStateError);
  pump();
  expect([first.sender('next').handle, client.connection.session().channel]).toEqual([0, 1]);
});

test('a channel that has just ended rests while others are free', () => {
  const { pump, newSession } = enginePair();
  const channels = range(20).map(() => {
    const session = newSession();
    session.end();
    pump();
    return session.channel;
  });
  expect(channels).toEqual([...range(16), ...range(4)]);
});

test('a closing reaches every endpoint below it, once, with its error', () => {
  const { server, pump, newSender } = enginePair();
  const link = newSender();
  const endings: unknown[] = [];
  link.handler.onClose = link.session.handler.onClose = (ending) => endings.push(ending);
  server.connection.close({ condition: 'a:b' });
  pump();
  expect(endings).toEqual(range(2).map(() => ({ scope: 'connection', by: 'peer', error: { condition: 'a:b' } })));
  expect(server.connection.remoteState).toBe('closed');
});

test('a link or session that no handler takes is refused', () => {
  const { server, pump, newSession } = enginePair();
  const receiver = newSession().receiver('r');
  receiver.attach({ source: { address: 'q' } });
  pump();
  const session = server.connection.session();
  session.begin();
  pump();
  expect([receiver.isRefused, receiver.ending!.error!.condition, session.ending!.error!.condition]).toEqual([
    true,
    'amqp:not-implemented',
    'amqp:not-allowed',
  ]);
});

test("a message is split to the peer's frame size, and waits for its window", () => {
  const { client, server, pump, newSender, deliveries } = enginePair({
    server: { maxFrameSize: 512 },
    begin: { incomingWindow: 2 },
  });
  const payload = Buffer.from(range(5000).map((n) => n % 251));
  const sender = newSender();
  sender.send(payload);
  const output = client.takeOutput()!;
  expect([readFrames([output], 512).length, sender.isSendable]).toEqual([2, false]);
  server.ingest(output);
  pump();
  expect(Buffer.concat(deliveries[0].read() as Buffer[])).toEqual(payload);
});

test('a paused session and a full carrier both hold transfers back, until they let go', () => {
  const { client, pump, newSender, deliveries, receivers } = enginePair({
    server: { maxFrameSize: 512 },
    begin: { incomingWindow: 2 },
  });
  const sender = newSender();
  receivers[0].session.setIncomingPaused(true);
  sender.send(Buffer.alloc(5000));
  pump();
  client.setWritable(false);
  receivers[0].session.setIncomingPaused(false);
  pump();
  expect(deliveries).toEqual([]);
  client.setWritable(true);
  pump();
  expect(deliveries).toHaveLength(1);
});

test('accepts are merged into ranges, across the wrap, and credit changes into one flow', () => {
  const { pump, newSession, newSender, deliveries, receivers, sent } = enginePair();
  const sender = newSender(10, newSession({ nextOutgoingId: 2 ** 32 - 2 }));
  const outgoing = range(6).map(() => sender.send(one));
  pump();
  for (const index of [1, 0, 3, 2, 5]) deliveries[index].update(ACCEPTED);
  for (const credit of [5, 6, 7]) receivers[0].setCredit(credit);
  pump();
  expect(sent('disposition').map(({ first, last }) => [first, last])).toEqual([
    [0, 1],
    [3, 3],
    [2 ** 32 - 2, 2 ** 32 - 1],
  ]);
  expect(outgoing.map(({ remotelySettled }) => remotelySettled)).toEqual([true, true, true, true, false, true]);
  expect(sent('flow').map(({ linkCredit }) => linkCredit)).toEqual([10, 7]);
});

test('a delivery that stays unsettled is still found after many others have passed it', () => {
  const { pump, newSender, deliveries } = enginePair();
  const sender = newSender(200);
  const straggler = sender.send(one);
  for (let n = 0; n < 100; n++) {
    sender.send(one);
    pump();
    deliveries.at(-1)!.update(ACCEPTED);
  }
  deliveries[0].update({ kind: 'released' });
  pump();
  expect(straggler.remoteState).toEqual({ kind: 'released' });
});

test('output that holds only accepts may wait, until something else joins it', () => {
  const { server, pump, newSender, deliveries, receivers } = enginePair();
  const sender = newSender();
  for (let n = 0; n < 2; n++) sender.send(one);
  pump();
  const signals: boolean[] = [];
  server.handler.onOutput = (canWait) => signals.push(canWait);
  for (const delivery of deliveries) delivery.update(ACCEPTED);
  for (const credit of [1, 2]) receivers[0].setCredit(credit);
  expect(signals).toEqual([true, false]);
});

test('a disposition over two billion ids costs only what is unsettled', () => {
  const { client, newSender } = enginePair();
  const delivery = newSender().send(one);
  client.ingest(
    encodeFrame({
      channel: 0,
      body: { kind: 'disposition', role: 'receiver', first: 0, last: 2 ** 31 - 1, settled: true, state: ACCEPTED },
    }),
  );
  expect(delivery.remoteState).toEqual(ACCEPTED);
});

test('credit for a reply goes out before the request', () => {
  const { client, newSender } = enginePair();
  const sender = newSender();
  const replies = sender.session.receiver('replies');
  replies.attach({ source: {} });
  replies.setCredit(1);
  sender.send(one);
  expect(readFrames([client.takeOutput()!]).map(({ body }) => body!.kind)).toEqual(['attach', 'flow', 'transfer']);
});

test('drain uses the credit or gives it back', () => {
  const { pump, newSender, deliveries, receivers } = enginePair();
  const sender = newSender(5);
  const events: string[] = [];
  sender.handler.onSendable = () => deliveries.length + events.push('sendable') === 1 && sender.send(one);
  receivers[0].handler.onDrained = () => events.push('drained');
  receivers[0].drain();
  pump();
  expect([events, deliveries.length, sender.credit, receivers[0].credit, receivers[0].deliveryCount]).toEqual([
    ['sendable', 'drained'],
    1,
    0,
    0,
    5,
  ]);
});

test('a transfer that was on its way when credit was taken back is no offence', () => {
  const { pump, newSender, deliveries, receivers } = enginePair();
  newSender(1).send(one);
  receivers[0].setCredit(0);
  pump();
  expect([deliveries.length, receivers[0].ending]).toEqual([1, undefined]);
});

const transfer = (fields, payload = one) =>
  encodeFrame({ channel: 0, body: { kind: 'transfer', handle: 0, deliveryTag: one, ...fields }, payload });

test.each([
  [
    'beyond credit',
    range(3).map((deliveryId) => transfer({ deliveryId })),
    'detach',
    'amqp:link:transfer-limit-exceeded',
  ],
  [
    'too large',
    range(3).map(() => transfer({ deliveryId: 0, more: true }, Buffer.alloc(40_000))),
    'detach',
    'amqp:link:message-size-exceeded',
  ],
  [
    'begun inside another',
    [0, 1].map((deliveryId) => transfer({ deliveryId, more: true })),
    'detach',
    'amqp:invalid-field',
  ],
  ['without an id', [transfer({})], 'detach', 'amqp:invalid-field'],
  ['on no link', [transfer({ handle: 9, deliveryId: 0 })], 'end', 'amqp:session:unattached-handle'],
  [
    'beyond the window',
    range(9).map(() => transfer({ deliveryId: 0, more: true })),
    'end',
    'amqp:session:window-violation',
  ],
  [
    'in too large a frame',
    [transfer({ deliveryId: 0 }, Buffer.alloc(200_000)).subarray(0, 8)],
    'close',
    'amqp:connection:framing-error',
  ],
])('a transfer %s gets its condition at once', (_, frames, answer, condition) => {
  const { server, pump, newSender, sent } = enginePair({ begin: { incomingWindow: 8 } });
  newSender(2);
  for (const frame of frames) server.ingest(frame);
  pump();
  expect(sent(answer)[0].error.condition).toBe(condition);
});

test('an idle peer is sent heartbeats, and a silent one is given twice the time it was told', () => {
  const { client, server, pump } = enginePair({ client: { idleTimeout: 1000 } });
  pump();
  expect(server.connection.remote!.idleTimeOut).toBe(500);
  for (let now = 0; now <= 5000; now += 50) {
    server.tick(now);
    pump();
    client.tick(now);
  }
  client.tick(5800);
  expect(client.state).toBe('running');
  expect([client.tick(6000), client.state, client.error!.condition]).toEqual([
    undefined,
    'failed',
    'amqp:resource-limit-exceeded',
  ]);
});

test('a handler that throws fails the engine, and the peer learns nothing of why', () => {
  const { server, pump, newSender, receivers, sent } = enginePair();
  const events: unknown[] = [];
  const cause = new Error('internal secret');
  server.handler = { onError: (error) => events.push(error.cause), onShutdown: () => events.push('shutdown') };
  newSender().send(one);
  receivers[0].handler.onDelivery = () => {
    throw cause;
  };
  pump();
  server.shutdown();
  expect([events, server.state, sent('close')[0].error]).toEqual([
    [cause, 'shutdown'],
    'shut-down',
    { condition: 'amqp:internal-error' },
  ]);
});

test('a server answers a header it does not take with the one it does', () => {
  const server = new Engine({ role: 'server', sasl: { mechanisms: ['PLAIN'], authenticate: () => true } });
  server.ingest(PROTOCOL_HEADERS.amqp);
  expect([server.state, server.takeOutput()]).toEqual(['failed', PROTOCOL_HEADERS.sasl]);
});

test('pipeline handlers see, change and drop frames in order, and the counters count them', () => {
  const { client, server, pump } = enginePair();
  const order: string[] = [];
  server.pipeline
    .addLast('inner', {
      onWrite: (frame, next) => (
        order.push('inner'),
        next({ ...frame, body: { kind: 'open', containerId: 'changed' } })
      ),
    })
    .addFirst('outer', {
      onWrite: (frame, next) => (order.push('outer'), next(frame)),
      onRead: (frame, next) => frame.body?.kind !== 'close' && next(frame),
    });
  client.connection.close();
  pump();
  expect([order, client.connection.remote!.containerId, server.connection.remoteState]).toEqual([
    ['inner', 'outer'],
    'changed',
    'open',
  ]);
  expect(server.counters).toEqual({
    framesRead: 2,
    framesWritten: 1,
    bytesRead: client.counters.bytesWritten,
    bytesWritten: client.counters.bytesRead,
  });
  expect(() => server.pipeline.addLast('inner', {})).toThrow('already has');
  expect(server.pipeline.remove('inner').names).toEqual(['outer']);
});

test("a window that one link's flow opens goes first to the link that has waited for it", () => {
  const { client, server, pump, newSession, newSender, deliveries, receivers } = enginePair({
    begin: { incomingWindow: 4 },
  });
  const session = newSession();
  const [busy, quiet] = [newSender(100, session), newSender(1, session)];
  busy.handler.onSendable = () => {
    while (busy.isSendable) busy.send(one);
  };
  busy.handler.onSendable();
  quiet.handler.onSendable = () => quiet.send(one);
  expect(quiet.isSendable).toBe(false);
  for (let round = 0; round < 2; round++) {
    server.ingest(client.takeOutput()!);
    receivers[0].setCredit(100);
    client.ingest(server.takeOutput()!);
  }
  pump();
  expect(deliveries.findIndex(({ link }) => link === receivers[1])).toBe(8);
});

const failing = () => {
  throw new Error('a fault of the handler');
};

test.each(['the peer closes', 'the engine fails'])('handlers that throw keep the end from no other when %s', (how) => {
  const { client, server, pump, newSession, newSender } = enginePair();
  const shared = newSession();
  const links = [newSender(1, shared), newSender(1, shared), newSender()];
  const ended: unknown[] = [];
  const endpoints = [...links, shared, client.connection];
  endpoints.forEach((endpoint, index) => (endpoint.handler.onClose = () => (ended.push(index), failing())));
  client.handler.onError = failing;
  if (how === 'the peer closes') server.connection.close();
  else client.ingest(Buffer.alloc(8));
  pump();
  expect([ended, client.state]).toEqual([[0, 1, 3, 2, 4], 'failed']);
});

test('an engine fails even if its close frame cannot be written', () => {
  const { client, pump } = enginePair();
  pump();
  client.pipeline.addLast('broken', { onWrite: failing });
  client.ingest(Buffer.alloc(8));
  expect([client.state, client.error?.condition]).toEqual(['failed', 'amqp:connection:framing-error']);
});

test('a close whose error cannot be written can be made again', () => {
  const { client, server, pump } = enginePair({ server: { maxFrameSize: 512 } });
  pump();
  expect(() => client.connection.close({ condition: 'a:b', description: 'x'.repeat(600) })).toThrow('512 bytes');
  client.connection.close();
  pump();
  expect(server.connection.remoteState).toBe('closed');
});

test('a transfer that cannot be written leaves no gap in the delivery ids', () => {
  const sender = enginePair().newSender();
  expect(() => sender.send(one, { state: { kind: 'transactional-state' } as never })).toThrow('txnId');
  expect(sender.send(one).id).toBe(0);
});
