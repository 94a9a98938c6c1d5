// Inputs far beyond each limit of docs/reliability.md. Each must be refused, under the same caps as any other input.
import { match, strictEqual, throws } from 'node:assert';
import { brotliCompressSync, constants, gzipSync } from 'node:zlib';
import { decodeValues, encodeFrame, Engine, FrameReader, PROTOCOL_HEADERS } from '../../../lib/engine/index.js';
import { decodePayload } from '../../../lib/payload/payload-decoder.js';
import { parseSelector } from '../../../lib/testing/broker/selector.js';
import { uint32 } from '../wire.mjs';

const MIB = 2 ** 20;
const bytes = (...parts) =>
  Buffer.concat(parts.map((part) => (typeof part === 'string' ? Buffer.from(part, 'hex') : part)));
const compound = (code, count, content) => bytes(code, uint32(content.length + 4), uint32(count), content);
const refuses = (reason, parse) => () =>
  throws(parse, (error) => (match(`${error.name} ${error.condition} ${error.message}`, reason), true));
const refusesValue = (reason, input) => refuses(reason, () => decodeValues(input));
const refusesPayload = (reason, message) => refuses(reason, () => decodePayload(message, MIB, 'bigint'));

/** A peer sends these transfers to a receiving link, and is answered with this frame and condition. */
function answers(kind, condition, { credit, incomingWindow, isPaused, transfers }) {
  const frames = (...bodies) => bytes(...bodies.map((body) => encodeFrame({ channel: 0, body })));
  const flood = frames(
    ...transfers.map((fields) => ({ kind: 'transfer', handle: 0, deliveryTag: bytes('01'), ...fields })),
  );
  const greeting = frames(
    { kind: 'open', containerId: 'peer' },
    { kind: 'begin', remoteChannel: 0, nextOutgoingId: 0, incomingWindow: 1, outgoingWindow: 1 },
    { kind: 'attach', name: 'link', handle: 0, role: 'sender', source: {}, initialDeliveryCount: 0 },
  );
  return () => {
    const engine = new Engine();
    const errors = {};
    const reader = new FrameReader({ onHeader() {}, onFrame: (_, body) => (errors[body.kind] = body.error) });
    engine.start();
    engine.connection.open({ containerId: 'fuzzer' });
    const session = engine.connection.session();
    session.begin({ incomingWindow });
    const link = session.receiver('link');
    link.attach({ source: {} });
    engine.ingest(bytes(PROTOCOL_HEADERS.amqp, greeting));
    link.setCredit(credit);
    session.setIncomingPaused(Boolean(isPaused));
    engine.ingest(flood);
    for (let output; (output = engine.takeOutput());) reader.push(output);
    strictEqual(errors[kind]?.condition, condition);
  };
}

const deliveries = (count, fields) => Array.from({ length: count }, (_, deliveryId) => ({ deliveryId, ...fields }));
const nulls = compound('f0', 60_000, bytes('40'));

/** Each makes its input, and gives the step that is timed. */
const LIMITS = {
  'a frame of 4 GiB': () =>
    refuses(/ProtocolError amqp:connection:framing-error/, () =>
      new FrameReader({ onHeader() {} }, 128 * 1024).push(bytes(PROTOCOL_HEADERS.amqp, 'ffffffff02000000')),
    ),
  'a million levels of nesting': () => refusesValue(/DecodeError .* deeper than 100/, Buffer.alloc(MIB)),
  'a list of 4 billion elements': () => refusesValue(/DecodeError .* more elements/, compound('d0', -2, bytes('40'))),
  'a map of 4 billion elements': () => refusesValue(/DecodeError .* more elements/, compound('d1', -2, bytes('40'))),
  'an array of 4 billion bytes': () => refusesValue(/DecodeError .* more elements/, compound('f0', -2, bytes('50'))),
  'an array of 4 billion nulls': () => refusesValue(/DecodeError .* more elements/, compound('f0', -2, bytes('40'))),
  'many arrays of nulls': () => refusesValue(/DecodeError .* more elements/, bytes(...Array(50_000).fill(nulls))),
  'gzip that expands to 4 GiB': () =>
    refusesPayload(/DecodeError .* expands beyond/, {
      contentEncoding: 'gzip',
      body: bytes(...Array(4096).fill(gzipSync(Buffer.alloc(MIB)))),
    }),
  'brotli that expands 32 times too far': () =>
    refusesPayload(/DecodeError .* expands beyond/, {
      contentEncoding: 'br',
      body: brotliCompressSync(Buffer.alloc(32 * MIB), { params: { [constants.BROTLI_PARAM_QUALITY]: 1 } }),
    }),
  'five content encodings': () =>
    refusesPayload(/DecodeError .* more than 4/, { contentEncoding: 'br,br,br,br,br', body: nulls }),
  'a million content encodings': () =>
    refusesPayload(/DecodeError .* longer than 255/, { contentEncoding: 'br,'.repeat(MIB), body: nulls }),
  'an integer of a million digits': () =>
    refusesPayload(/DecodeError .* 1000 digits/, { body: `[${'9'.repeat(MIB)}]` }),
  'a selector of a million characters': () =>
    refuses(/AmqpError amqp:invalid-field/, () => parseSelector('a+'.repeat(MIB))),
  'a selector of 2,000 levels': () =>
    refuses(/AmqpError amqp:invalid-field/, () => parseSelector(`${'('.repeat(2000)}a${')'.repeat(2000)}`)),
  'unfinished deliveries': () =>
    answers('detach', 'amqp:invalid-field', { credit: 9000, transfers: deliveries(9000, { more: true }) }),
  'transfers beyond the credit': () =>
    answers('detach', 'amqp:link:transfer-limit-exceeded', { credit: 1, transfers: deliveries(9000) }),
  'transfers beyond the window': () =>
    answers('end', 'amqp:session:window-violation', {
      credit: 9000,
      incomingWindow: 32,
      isPaused: true,
      transfers: deliveries(9000),
    }),
};

export const size = Object.keys(LIMITS).length;

export function generate(_dice, index) {
  const [name, prepare] = Object.entries(LIMITS)[index];
  return { name, expectRefusal: prepare() };
}

export function check({ expectRefusal }) {
  expectRefusal();
  return false;
}
