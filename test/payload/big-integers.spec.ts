import { gzipSync } from 'node:zlib';
import { expect, test } from '@jest/globals';
import { DecodeError } from '../../lib/index.js';
import { decodePayload } from '../../lib/payload/payload-decoder.js';
import { encodePayload } from '../../lib/payload/payload-encoder.js';
import { fc } from '../support/property.js';

const contentType = 'application/json';
const read = (text: string, integers) => decodePayload({ contentType, body: Buffer.from(text) }, 1e6, integers);

function isSeenAsRounded(text: string) {
  let isSeen = false;
  read(text, { onRounded: () => (isSeen = true) });
  return isSeen;
}

test('an integer that is rounded is seen wherever it stands', () => {
  for (const digits of [
    '9007199254740993',
    '-9007199254740993',
    '9007199254740993.0',
    '18446744073709551615',
    '7'.repeat(400),
  ]) {
    const texts = Array.from(
      { length: 34 },
      (_, length) => `[${'1'.repeat(length % 15) || 0},${' '.repeat(length)}${digits}]`,
    );
    expect([digits, ...texts].filter((text) => !isSeenAsRounded(text))).toEqual([]);
  }
});

test.each([
  ['the largest safe integer', '[9007199254740991]'],
  ['a large integer that a number holds exactly', '[18014398509481984]'],
  ['a large number as JavaScript writes it', JSON.stringify([2 ** 60])],
  ['a long fraction', '[0.12345678901234567,9007199254740993.5]'],
  ['digits in strings', '{"9007199254740993":"a\\": 9007199254740993, \\\\"}'],
])('%s does not count as rounded', (_, text) => {
  expect(isSeenAsRounded(text)).toBe(false);
});

test('any value with bigints comes back as it was sent', () => {
  const large = fc.bigInt({ min: 2n ** 53n, max: 2n ** 80n });
  const tricky = fc.string({ unit: fc.constantFrom('"', '\\', ':', ' ', '9007199254740993', 'bigint-') });
  const { value } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 3 },
      large,
      large.map((each) => -each),
      fc.maxSafeInteger(),
      fc.integer().map((each) => each / 7),
      tricky,
      fc.array(tie('value')),
      fc.dictionary(tricky, tie('value'), { noNullPrototype: true }),
    ),
  }));
  const comesBack = (data) => expect(decodePayload(encodePayload(data, true), 1e6, 'bigint')).toEqual(data);
  fc.assert(fc.property(value, comesBack));
});

test('a bigint goes as a JSON number', () => {
  expect(encodePayload({ id: 9007199254740993n, few: [-5n] }, true).body).toBe('{"id":9007199254740993,"few":[-5]}');
});

test('without the option, a bigint is refused with the name of the option', () => {
  expect(() => encodePayload({ id: 1n })).toThrow('bigIntegers');
});

const text = '{"id":9007199254740993,"n":1}';
test.each([
  ['JSON', { contentType, body: Buffer.from(text) }],
  ['a JMS TextMessage', { body: text }],
  ['a decimal with a fraction of zero', { body: text.replace(',', '.00,') }],
  ['unlabelled bytes', { body: Buffer.from(text) }],
  ['compressed UTF-16', { contentType, contentEncoding: 'gzip', body: gzipSync(Buffer.from(text, 'utf16le')) }],
  ['an AMQP map', { body: new Map(Object.entries({ id: 9007199254740993n, n: 1n })) }],
])('in %s, a large integer is exact in either form', (_, message) => {
  expect(decodePayload(message, 1e6, 'bigint')).toEqual({ id: 9007199254740993n, n: 1 });
  expect(decodePayload(message, 1e6, 'string')).toEqual({ id: '9007199254740993', n: 1 });
});

test('a large integer as a key does not make broken JSON valid', () => {
  expect(() => read('{ 9007199254740993:1}', 'string')).toThrow(DecodeError);
});

test('a __proto__ key with a large integer is only data', () => {
  expect(Object.entries(read('{"__proto__":9007199254740993}', 'bigint')!)).toEqual([['__proto__', 9007199254740993n]]);
});

test('an integer too long to convert cheaply is refused', () => {
  expect(() => read('1'.repeat(1001), 'bigint')).toThrow('more than 1000 digits');
});
