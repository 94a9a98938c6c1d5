// Buffers are used again for speed. These tests look for one that is written over while somebody still needs it.
import { connect as connectTcp } from 'node:net';
import { Duplex } from 'node:stream';
import { expect, test } from '@jest/globals';
import { decodeMessage, encodeMessage } from '../../../lib/engine/index.js';
import { bodyOf, digestOf, passMixedBodies } from '../../support/bodies.js';
import { open, scripted, startBroker, take } from '../../support/broker.js';
import { makeCertificates } from '../../support/certificates.js';
import { range, turn } from '../../support/events.js';

const LARGE = 400_000;
const ACCEPT = { kind: 'disposition', role: 'receiver', settled: true, state: { kind: 'accepted' } } as const;

/** Encodes enough to take every spare buffer of this size, and writes over them. */
const churn = () => range(10).map((n) => encodeMessage({ body: bodyOf(100 + n, LARGE) }));

test('bodies of mixed sizes pass over TLS unchanged', async () => {
  const { server, ca } = await makeCertificates();
  const { port } = await startBroker({ tls: server });
  const { sent, received } = await passMixedBodies(await open(`amqps://localhost:${port}`, { tls: { ca } }));
  expect(received).toEqual(sent);
});

test("a user's stream may keep the buffers that it was given", async () => {
  const kept: { bytes: Buffer; digest: string }[] = [];
  const createStream = ({ host, port }) => {
    const socket = connectTcp(port, host);
    const stream = new Duplex({
      read() {},
      write(bytes, _, done) {
        kept.push({ bytes, digest: digestOf(bytes) });
        socket.write(Buffer.from(bytes));
        done();
      },
      destroy: (error, done) => (socket.destroy(), done(error)),
    });
    socket.on('data', (bytes) => stream.push(bytes)).on('error', (error) => stream.destroy(error));
    return stream;
  };
  await passMixedBodies(await open((await startBroker()).url, { createStream }), 26);
  expect(kept.length).toBeGreaterThan(5);
  expect(kept.filter(({ bytes, digest }) => digestOf(bytes) !== digest)).toHaveLength(0);
});

test.each([100, 70_000, LARGE])('writes of %d bytes that wait in a socket are not written over', async (size) => {
  const { url, port } = await startBroker();
  const socket = connectTcp(port, '127.0.0.1');
  const sender = await (await open(url, { createStream: () => socket })).openSender({ queue: 'q' });
  await sender.send({ body: bodyOf(0, size) });
  socket.cork();
  const sends: Promise<void>[] = [];
  for (const n of [1, 2, 3]) {
    sends.push(sender.send({ body: bodyOf(n, size) }));
    await turn();
    churn();
  }
  socket.uncork();
  await Promise.all(sends);
  const received = await take(url, 'q', 4);
  expect(received.map(({ body }) => digestOf(body))).toEqual(range(4).map((n) => digestOf(bodyOf(n, size))));
});

test("the bytes given to sendEncoded stay the caller's", async () => {
  const { url } = await startBroker();
  const sender = await (await open(url)).openSender({ queue: 'q' });
  const encoded = encodeMessage({ body: bodyOf(1, LARGE) });
  await sender.sendEncoded(encoded);
  churn();
  await sender.sendEncoded(encoded);
  const expected = digestOf(bodyOf(1, LARGE));
  expect((await take(url, 'q', 2)).map(({ body }) => digestOf(body))).toEqual([expected, expected]);
});

async function readBody(script, frames) {
  while (frames.at(-1)?.more !== false) frames.push(await script.expect('transfer'));
  return decodeMessage(frames.map(({ payload }) => payload)).body;
}

test('a message that is accepted before it has all gone out still goes out whole', async () => {
  const { connection, script } = await scripted();
  const opening = connection.openSender('q');
  const channel = await script.acceptSession({ incomingWindow: 1 });
  const link = await script.acceptLink({}, 0);
  const windows = { kind: 'flow', nextOutgoingId: 0, outgoingWindow: 1 } as const;
  script.send({ ...windows, incomingWindow: 1, handle: link.handle, deliveryCount: 0, linkCredit: 1 }, channel);
  const sent = (await opening).send({ body: bodyOf(1, LARGE) });
  const first = await script.expect('transfer', { more: true });
  script.send({ ...ACCEPT, first: first.deliveryId! }, channel);
  await sent;
  churn();
  script.send({ ...windows, incomingWindow: 100 }, channel);
  expect(digestOf(await readBody(script, [first]))).toBe(digestOf(bodyOf(1, LARGE)));
});

test('a message that was in flight when its link ended goes out again unchanged', async () => {
  const { connection, script } = await scripted();
  const opening = connection.openSender('q');
  const link = await script.acceptLink();
  const sent = (await opening).send({ body: bodyOf(1, LARGE) });
  await readBody(script, []);
  churn();
  script.send({ kind: 'detach', handle: link.handle, closed: true }, link.channel);
  script.ignored.add('detach').add('end');
  const { channel } = await script.acceptLink();
  const first = await script.expect('transfer');
  expect(digestOf(await readBody(script, [first]))).toBe(digestOf(bodyOf(1, LARGE)));
  script.send({ ...ACCEPT, first: first.deliveryId! }, channel);
  await sent;
});
