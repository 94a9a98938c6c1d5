import { expect, test } from '@jest/globals';
import rhea from 'rhea';
import { MessageReader } from '../../lib/codec/message-reader.js';
import { MessageStreamReader } from '../../lib/codec/message-stream-reader.js';
import {
  amqp,
  DecodeError,
  decodeMessage,
  encodeBatches,
  encodedSizeOf,
  encodeMessage,
  unpackBatch,
  Uuid,
  type Message,
} from '../../lib/engine/index.js';
import { range } from '../support/events.js';
import { anyValue, cut, cuts, fc, hex, mutate, mutations } from '../support/property.js';

const FULL: Message = {
  durable: true,
  priority: 9,
  ttl: 1000,
  firstAcquirer: true,
  deliveryCount: 2,
  messageId: 'id',
  userId: Buffer.from('u'),
  to: 'to',
  subject: 'é',
  replyTo: 'back',
  correlationId: new Uuid('123e4567-e89b-12d3-a456-426614174000'),
  contentType: 'a/b',
  contentEncoding: 'gzip',
  absoluteExpiryTime: new Date(2000),
  creationTime: new Date(1000),
  groupId: 'g',
  groupSequence: 3,
  replyToGroupId: 'rg',
  applicationProperties: { text: 'a', count: 1, big: 2n ** 60n },
  messageAnnotations: { 'x-a': true },
  deliveryAnnotations: { 'x-b': 1.5 },
  footer: { 'x-c': Buffer.from([1]) },
  body: Buffer.from('hello'),
};

test('every field comes back, from one chunk or many', () => {
  fc.assert(
    fc.property(cuts, (sizes) => void expect(decodeMessage(cut(encodeMessage(FULL), sizes))).toStrictEqual(FULL)),
  );
  expect(encodedSizeOf(FULL)).toBe(encodeMessage(FULL).length);
});

test('rhea reads what we write, and we read what rhea writes', () => {
  const theirs = rhea.message.decode(encodeMessage(FULL));
  expect(theirs).toMatchObject({
    durable: true,
    priority: 9,
    ttl: 1000,
    delivery_count: 2,
    message_id: 'id',
    subject: 'é',
    reply_to: 'back',
    content_encoding: 'gzip',
    group_sequence: 3,
    reply_to_group_id: 'rg',
    footer: { 'x-c': Buffer.from([1]) },
  });
  expect(decodeMessage(rhea.message.encode(theirs))).toMatchObject({ ...FULL, applicationProperties: { text: 'a' } });
});

test.each<Message>([
  { body: Buffer.from('abc'), sectionLengths: [1, 0, 2] },
  { body: [1, 'a', null], bodyType: 'sequence', sectionLengths: [2, 1] },
  { body: [], bodyType: 'sequence' },
  { body: Buffer.from('abc'), bodyType: 'value' },
  { body: 'name', valueType: 'symbol' },
  { body: null },
])('the body kind of %p survives', (message) => {
  expect(decodeMessage(encodeMessage(message))).toStrictEqual(message);
});

test('a decoded message, even when spread into a copy, keeps every type', () => {
  fc.assert(
    fc.property(
      anyValue,
      fc.dictionary(
        fc.string().map((key) => `k${key}`),
        anyValue,
        { maxKeys: 4 },
      ),
      (body, entries) => {
        const bytes = encodeMessage({ body, bodyType: 'value', applicationProperties: entries, footer: entries });
        expect(encodeMessage({ ...decodeMessage(bytes) }).toString('hex')).toBe(bytes.toString('hex'));
      },
    ),
  );
});

test('named descriptors, numeric annotation keys and a __proto__ key are read', () => {
  const named = Buffer.concat([hex('00 a3 11'), Buffer.from('amqp:amqp-value:*'), hex('41')]);
  expect(decodeMessage(named)).toEqual({ body: true });
  const numeric = hex('005372 c1 04 02 5307 41 005377 40');
  expect(encodeMessage(decodeMessage(numeric))).toEqual(numeric);
  const { applicationProperties } = decodeMessage(
    encodeMessage({ applicationProperties: JSON.parse('{"__proto__":1}') }),
  );
  expect(Object.entries(applicationProperties!)).toEqual([['__proto__', 1]]);
});

test('a mutated message decodes or throws DecodeError', () => {
  fc.assert(
    fc.property(mutations, (changes) => {
      try {
        encodeMessage(decodeMessage(mutate(encodeMessage(FULL), changes)));
      } catch (error) {
        expect(error).toBeInstanceOf(DecodeError);
      }
    }),
    { numRuns: 3000 },
  );
});

test.each([
  ['005377 40 005377 40', /repeats/],
  ['005375 a000 005377 40', /mixes/],
  ['005360 40', /unknown section/],
  ['005373 c0 05 04 404040 41', /Expected text/],
])('the message %s is refused', (bytes, cause) => {
  expect(() => decodeMessage(hex(bytes))).toThrow(cause);
});

test('a wrong field is refused by name', () => {
  expect(() => encodeMessage({ priority: 300 })).toThrow("message's priority");
  expect(() => encodeMessage({ subject: 5 as any })).toThrow("message's subject");
  expect(() => encodeMessage({ applicationProperties: { f() {} } })).toThrow("message's applicationProperties");
  expect(() => encodeMessage({ body: 1, bodyType: 'data' })).toThrow('bodyType');
});

test('a section that nobody reads is not decoded', () => {
  const reader = new MessageReader(hex('005374 c1 07 02 a10161 a101ff 005375 a00161'));
  expect(reader.toEssentials()).toEqual({ body: Buffer.from('a') });
  expect(() => reader.toMessage()).toThrow('UTF-8');
});

test('batches split at the limit and keep their order', () => {
  const messages = range(20).map((n) => ({ groupId: 'g', body: Buffer.alloc(30, n) }));
  const batches = encodeBatches(messages, 300);
  expect(batches.map(({ length }) => length <= 300 && length > 200)).toEqual([true, true, true, true, true]);
  expect(batches.flatMap((batch) => unpackBatch(decodeMessage(batch)))).toEqual(messages);
  expect(() => encodeBatches([{ body: Buffer.alloc(400) }], 300)).toThrow('the limit is 300');
});

test('the stream reader gives head, data and footer however the bytes are cut', () => {
  const { body, footer, ...head } = FULL;
  fc.assert(
    fc.property(cuts, (sizes) => {
      const seen: any = { data: [] };
      const reader = new MessageStreamReader(
        {
          onHead: (message) => (seen.head = message),
          onData: (chunk) => seen.data.push(chunk),
          onEnd: (last) => (seen.footer = last),
        },
        1000,
      );
      for (const chunk of cut(encodeMessage({ ...FULL, sectionLengths: [2, 3] }), sizes)) reader.push(chunk);
      reader.end();
      expect({ ...seen, data: Buffer.concat(seen.data) }).toEqual({ head, data: body, footer });
    }),
  );
  const small = new MessageStreamReader({ onHead() {}, onData() {}, onEnd() {} }, 100);
  expect(() => small.push(encodeMessage({ body: amqp.string('a'.repeat(200)) }).subarray(0, 10))).toThrow(
    'exceed 100 bytes',
  );
});
