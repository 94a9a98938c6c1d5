import { expect, test } from '@jest/globals';
import { ValueReader } from '../../lib/codec/value-reader.js';
import {
  describeFrame,
  encodeFrame,
  FrameReader,
  PROTOCOL_HEADERS,
  ProtocolError,
  type FrameBody,
} from '../../lib/engine/index.js';
import { readComposite, readSchema } from '../../lib/frames/composite.js';
import { bodyOf, digestOf } from '../support/bodies.js';
import { readFrames } from '../support/frames.js';
import { cut, cuts, fc, hex } from '../support/property.js';

const error = { condition: 'a:b', description: 'why', info: { key: 1 } };
const txnId = Buffer.from('t');
const BODIES: FrameBody[] = [
  {
    kind: 'open',
    containerId: 'c',
    hostname: 'h',
    maxFrameSize: 512,
    channelMax: 3,
    idleTimeOut: 5,
    outgoingLocales: ['en'],
    offeredCapabilities: ['A', 'B'],
    properties: { product: 'p' },
  },
  { kind: 'begin', remoteChannel: 1, nextOutgoingId: 2 ** 32 - 1, incomingWindow: 2, outgoingWindow: 3, handleMax: 4 },
  {
    kind: 'attach',
    name: 'n',
    handle: 1,
    role: 'receiver',
    sndSettleMode: 'settled',
    rcvSettleMode: 'second',
    maxMessageSize: 2n ** 63n,
    source: { address: 'a', durable: 'configuration', expiryPolicy: 'never', defaultOutcome: { kind: 'released' } },
    target: { kind: 'coordinator', capabilities: ['c'] },
  },
  {
    kind: 'flow',
    nextIncomingId: 1,
    incomingWindow: 2,
    nextOutgoingId: 300,
    outgoingWindow: 4,
    handle: 0,
    deliveryCount: 6,
    linkCredit: 7,
    available: 8,
    drain: true,
    echo: true,
    properties: { a: 1 },
  },
  {
    kind: 'transfer',
    handle: 1,
    deliveryId: 2,
    deliveryTag: Buffer.from('tag'),
    messageFormat: 0x80013700,
    settled: false,
    more: true,
    rcvSettleMode: 'second',
    state: { kind: 'transactional-state', txnId, outcome: { kind: 'accepted' } },
    resume: true,
    aborted: true,
    batchable: true,
  },
  {
    kind: 'disposition',
    role: 'sender',
    first: 1,
    last: 2,
    settled: true,
    state: { kind: 'rejected', error },
    batchable: true,
  },
  {
    kind: 'disposition',
    role: 'receiver',
    first: 0,
    state: { kind: 'modified', deliveryFailed: true, messageAnnotations: { 'x-a': 1 } },
  },
  { kind: 'disposition', role: 'receiver', first: 0, state: { kind: 'received', sectionNumber: 1, sectionOffset: 2n } },
  { kind: 'detach', handle: 1, closed: true, error },
  { kind: 'end', error },
  { kind: 'close' },
  { kind: 'sasl-mechanisms', saslServerMechanisms: ['PLAIN'] },
  { kind: 'sasl-init', mechanism: 'PLAIN', initialResponse: Buffer.from('secret'), hostname: 'h' },
  { kind: 'sasl-challenge', challenge: Buffer.from('secret') },
  { kind: 'sasl-response', response: Buffer.from('secret') },
  { kind: 'sasl-outcome', code: 'sys-temp', additionalData: Buffer.from('secret') },
];
const FRAMES = [...BODIES, undefined].map((body, channel) => ({
  channel,
  body,
  payload: body?.kind === 'transfer' ? Buffer.from('secret') : undefined,
}));

test('every frame comes back, however the stream is cut', () => {
  const stream = Buffer.concat(FRAMES.map(encodeFrame));
  fc.assert(fc.property(cuts, (sizes) => void expect(readFrames(cut(stream, sizes))).toMatchObject(FRAMES)));
  expect(readFrames(cut(stream, [1]))).toMatchObject(FRAMES);
});

test('the hand-written readers agree with the schemas', () => {
  for (const frame of FRAMES.filter(({ body }) => ['flow', 'transfer', 'disposition'].includes(body?.kind as string))) {
    const bytes = encodeFrame(frame);
    const reader = new ValueReader(bytes.subarray(9));
    expect(readFrames([bytes])[0].body).toEqual(readComposite(reader, readSchema(reader)));
  }
});

test('an extended header, a named descriptor, one symbol for an array, and later fields are read', () => {
  const name = Buffer.from('amqp:sasl-mechanisms:list').toString('hex');
  const [frame] = readFrames([hex(`0000002f 03 01 0000 ffffffff 00 a319 ${name} c0 05 02 a30141 41`)]);
  expect(frame.body).toEqual({ kind: 'sasl-mechanisms', saslServerMechanisms: ['A'] });
});

test.each([
  ['00000007 02000000', 'less than its own header'],
  ['7fffffff 02000000', 'exceeds the limit of 512'],
  ['00000008 01000000', 'data offset'],
  ['00000008 02050000', 'unknown type'],
  ['0000000c 02000000 00532445', 'not a body'],
  ['0000000c 02000000 00531445', 'handle of transfer is missing'],
  ['0000000c 02000000 00531045', 'containerId of open is missing'],
])('the frame %s is refused', (bytes, cause) => {
  expect(() => readFrames([hex(bytes)], 512)).toThrow(cause);
});

test.each([
  ['HTTP/1.1', /speaks HTTP/],
  ['\x15\x03\x03\x00\x02\x02\x46\x00', /speaks TLS/],
  ['AMQP\x00\x00\x09\x01', /0-9-1/],
  ['SSH-2.0-', /does not speak AMQP 1.0/],
])('the header %j is explained', (header, cause) => {
  const push = () => new FrameReader({ onHeader() {}, onFrame() {} }).push(Buffer.from(header, 'latin1'));
  expect(push).toThrow(ProtocolError);
  expect(push).toThrow(cause);
});

test("a described frame hides secrets, and a peer's text stays on one line", () => {
  const text = [
    ...FRAMES,
    {
      channel: 0,
      body: { kind: 'open', containerId: 'a\nb\u001b\u2028', properties: { authToken: 'secret' } } as FrameBody,
    },
  ].map(describeFrame);
  expect(text.join()).not.toMatch(new RegExp(`secret|${Buffer.from('secret').toString('hex')}|\\p{Cc}|\u2028`, 'u'));
  expect(text[8]).toBe(
    '[8] detach handle=1 closed=true error={"condition":"a:b","description":"why","info":{"key":1}}',
  );
});

test('maps that are keys of one another are described in a short line', () => {
  let key: unknown = 'a';
  for (let level = 0; level < 90; level++) key = new Map([[key, null]]);
  const line = describeFrame({ channel: 0, body: { kind: 'open', containerId: 'a', properties: { key } } });
  expect(line.length).toBeLessThan(1000);
});

test('bytes that are read into the room that the reader offers give the same frames, however they are cut', () => {
  const sizes = fc.array(fc.constantFrom(0, 5, 30, 16_300, 16_400, 40_000), { minLength: 1, maxLength: 6 });
  const reads = fc.array(fc.constantFrom(3, 9, 70, 5000, 100_000), { minLength: 1 });
  let roomsUsed = 0;
  fc.assert(
    fc.property(sizes, reads, (payloadSizes, readSizes) => {
      const sent = payloadSizes.map((size, n) => bodyOf(n, size + 1));
      const frames = sent.map((payload) => encodeFrame({ channel: 0, body: { kind: 'transfer', handle: 0 }, payload }));
      const wire = Buffer.concat([PROTOCOL_HEADERS.amqp, ...frames]);
      const received: unknown[] = [];
      const reader = new FrameReader({ onHeader() {}, onFrame: (_, __, payload) => received.push(payload) });
      for (let at = 0, read = 0; at < wire.length; read++) {
        if (reader.room) roomsUsed++;
        const size = readSizes[read % readSizes.length];
        const room = reader.room ?? Buffer.alloc(size);
        const count = wire.copy(room, 0, at, at + size);
        reader.push(room.subarray(0, count));
        at += count;
      }
      expect(received.map(digestOf)).toEqual(sent.map(digestOf));
    }),
    { numRuns: 60 },
  );
  expect(roomsUsed).toBeGreaterThan(0);
});
