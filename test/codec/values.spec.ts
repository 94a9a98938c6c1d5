import { expect, test } from '@jest/globals';
import {
  amqp,
  amqpTypeOf,
  Decimal,
  DecodeError,
  decodeValues,
  Described,
  EncodeError,
  encodeValues,
  mergeEntries,
  decodeMessage,
  encodeMessage,
  scanMap,
} from '../../lib/engine/index.js';
import { anyValue, cut, cuts, fc, hex, mutate, mutations, SCALARS } from '../support/property.js';

test.each([
  [null, '40'],
  [true, '41'],
  [5, '54 05'],
  [-129, '71 ffffff7f'],
  [2 ** 31, '82 41e0000000000000'],
  [-0, '82 8000000000000000'],
  [-1n, '55 ff'],
  [2n ** 63n - 1n, '81 7fffffffffffffff'],
  [2n ** 64n - 1n, '80 ffffffffffffffff'],
  ['é', 'a1 02 c3a9'],
  [new Date(-1), '83 ffffffffffffffff'],
  [[], '45'],
  [new Map([['a', 1]]), 'c1 06 02 a10161 5401'],
  [new Described('x', []), '00 a30178 45'],
])('%p is written as %s, and read back', (value, bytes) => {
  expect(encodeValues([value])).toEqual(hex(bytes));
  expect(decodeValues(hex(bytes))).toEqual([value]);
});

test('each scalar type decodes to its plain value and says its type', () => {
  for (const [type, values] of Object.entries(SCALARS)) {
    fc.assert(
      fc.property(values, (value) => {
        const decoded = decodeValues(encodeValues([amqp[type](value)]));
        expect([decoded[0], amqpTypeOf(decoded, 0)]).toEqual([value, type]);
      }),
      { numRuns: 50 },
    );
  }
});

test('any value, cut anywhere, is written again with the same bytes', () => {
  fc.assert(
    fc.property(anyValue, cuts, (value, sizes) => {
      const bytes = encodeValues([value]);
      expect(encodeValues(decodeValues(cut(bytes, sizes))).toString('hex')).toBe(bytes.toString('hex'));
    }),
    { numRuns: 1000 },
  );
});

test('mutated bytes decode to something that can be written, or throw DecodeError', () => {
  fc.assert(
    fc.property(anyValue, mutations, (value, changes) => {
      try {
        encodeValues(decodeValues(mutate(encodeValues([value]), changes)));
      } catch (error) {
        expect(error).toBeInstanceOf(DecodeError);
      }
    }),
    { numRuns: 3000 },
  );
});

test.each([
  ['a list with more elements than bytes', 'd0 00000004 7fffffff', /more elements/],
  ['an array with more elements than bytes', 'f0 00000005 7fffffff 71', /more elements/],
  ['an array of four billion nulls', 'f0 00000005 ffffffff 40', /more elements/],
  ['many arrays of many nulls', `c0 15 02 ${'f0 00000005 0000ffff 40'.repeat(2)}`, /more elements/],
  ['a size beyond the input', 'b0 7fffffff 00', /ends early/],
  ['elements beyond their list', 'c0 02 01 a1 01 61', /overrun/],
  ['an odd map', 'c1 02 01 40', /without a value/],
  ['endless descriptors', '00'.repeat(100_000), /deeper than 100/],
  ['an unknown code', '57', /0x57/],
  ['broken UTF-8', 'a1 01 ff', /UTF-8/],
  ['a char beyond Unicode', '73 00110000', /Unicode/],
])('%s is refused', (_, bytes, cause) => {
  expect(() => decodeValues(hex(bytes))).toThrow(DecodeError);
  expect(() => decodeValues(hex(bytes))).toThrow(cause);
});

test('what cannot be written is refused, and spoils no later value', () => {
  const circular: unknown[] = [];
  circular.push(circular);
  for (const value of [
    2n ** 64n,
    Symbol('s'),
    () => {},
    new Set(),
    new Date(NaN),
    circular,
    amqp.array('int', ['a']),
  ]) {
    expect(() => encodeValues([value])).toThrow(EncodeError);
  }
  expect(() => amqp.ubyte(256)).toThrow('The number 256 cannot be written as an AMQP ubyte');
  expect(encodeValues([1])).toEqual(hex('5401'));
});

test('a timestamp beyond Date, and keys that differ only in type, survive', () => {
  for (const bytes of ['83 7fffffffffffffff', 'c1 0b 04 a10161 5401 a30161 5402']) {
    expect(encodeValues(decodeValues(hex(bytes)))).toEqual(hex(bytes));
  }
});

test('a remembered type gives way when the value no longer fits it, and mergeEntries keeps it', () => {
  const { applicationProperties: read } = decodeMessage(
    encodeMessage({ applicationProperties: { a: amqp.ubyte(1), b: amqp.ubyte(2), c: 3 } }),
  );
  read!.b = 300;
  const merged = mergeEntries(read, { c: undefined, d: 4 });
  expect(Object.keys(merged).map((key) => `${key}:${amqpTypeOf(merged, key)}`)).toEqual(['a:ubyte', 'b:int', 'd:int']);
});

test.each([
  ['1', 32, '32800001'],
  ['-7.50', 32, 'b18002ee'],
  ['9999999e90', 32, '77f8967f'],
  ['9999999999999999e369', 64, '77fb86f26fc0ffff'],
  ['1', 128, '30400000000000000000000000000001'],
  ['0.001', 128, '303a0000000000000000000000000001'],
  ['-Infinity', 64, 'f800000000000000'],
  ['NaN', 32, '7c000000'],
] as const)('the decimal %s of %i bits is %s', (text, bits, bytes) => {
  expect(Decimal.parse(text, bits).bytes).toEqual(hex(bytes));
  expect(String(new Decimal(hex(bytes)))).toBe(text);
});

test('a decimal is never rounded', () => {
  expect(() => amqp.decimal32('1.2345678')).toThrow('cannot hold');
});

test('a registered descriptor reads and writes a class, in arrays too', () => {
  class Money {
    constructor(readonly cents: bigint) {}
  }
  const describedTypes = [
    {
      descriptors: ['shop:money', 0x99n],
      type: Money,
      encode: (money) => [money.cents],
      decode: ([cents]: any) => new Money(cents),
    },
  ];
  expect(decodeValues(encodeValues([new Money(5n)], { describedTypes }))).toEqual([new Described('shop:money', [5n])]);
  const bytes = encodeValues([amqp.array('list', [[5n]], 0x99n)]);
  const decoded = decodeValues(bytes, { describedTypes });
  expect(decoded).toStrictEqual([[new Money(5n)]]);
  expect(encodeValues(decoded, { describedTypes })).toEqual(bytes);
});

test('scanMap finds keys across chunks without decoding the other values', () => {
  const brokenString = 'a1 01 ff';
  const map = hex(`c1 12 06 5401 40 a10161 ${brokenString} a30162 a103796573`);
  expect(() => decodeValues(map)).toThrow('UTF-8');
  expect(scanMap(cut(map, [3]), ['b', 'missing'])).toEqual({ b: 'yes' });
});

test('a value within one chunk shares its memory', () => {
  const bytes = encodeValues([Buffer.alloc(10, 1), Buffer.alloc(10, 2)]);
  const chunks = [Buffer.from(bytes.subarray(0, 15)), Buffer.from(bytes.subarray(15))];
  const [first, second] = decodeValues(chunks) as Buffer[];
  chunks[0][2] = 9;
  expect([first[0], second]).toEqual([9, Buffer.alloc(10, 2)]);
});

test('arrays that are the descriptors of one another are refused before a walk over them would never end', () => {
  let array = hex('40');
  for (let level = 0; level < 30; level++)
    array = Buffer.concat([Buffer.of(0xe0, array.length + 3, 3, 0), array, hex('40')]);
  expect(() => decodeValues(array)).toThrow('more elements than its bytes allow');
});
