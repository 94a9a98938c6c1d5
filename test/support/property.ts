import fc from 'fast-check';
import { amqp, Decimal, Described, Uuid } from '../../lib/engine/index.js';

fc.configureGlobal({ seed: Number(process.env.SEED ?? 20_261_220), numRuns: 300 });
export { fc };

const bytes = (length: number) => fc.uint8Array({ minLength: length, maxLength: length });
const text = fc.oneof(
  fc.string({ unit: 'grapheme' }),
  fc.string({ minLength: 250, maxLength: 260 }),
  fc.string({ unit: fc.constant('é'), minLength: 120, maxLength: 130 }),
);

/** For each scalar type, its plain values. */
export const SCALARS: Record<string, fc.Arbitrary<any>> = {
  boolean: fc.boolean(),
  ubyte: fc.nat(255),
  ushort: fc.nat(65_535),
  uint: fc.integer({ min: 0, max: 2 ** 32 - 1 }),
  ulong: fc.bigInt(0n, 2n ** 64n - 1n),
  byte: fc.integer({ min: -128, max: 127 }),
  short: fc.integer({ min: -32_768, max: 32_767 }),
  int: fc.integer(),
  long: fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n),
  float: fc.float(),
  double: fc.oneof(fc.double(), fc.integer()),
  char: fc.string({ unit: 'binary', minLength: 1, maxLength: 1 }),
  timestamp: fc.date({ noInvalidDate: true }),
  binary: fc.uint8Array({ maxLength: 300, size: 'max' }).map((array) => Buffer.from(array)),
  string: text,
  symbol: fc.string({ maxLength: 300, size: 'max' }),
};

export const anyValue = fc.letrec<{ value: unknown }>((tie) => ({
  value: fc.oneof(
    { maxDepth: 3 },
    fc.oneof(
      fc.constant(null),
      bytes(16).map((array) => new Uuid(array)),
      fc.oneof(bytes(4), bytes(8), bytes(16)).map((array) => new Decimal(array)),
      ...Object.entries(SCALARS).map(([type, values]) => values.map(amqp[type])),
    ),
    fc.oneof(
      ...Object.entries(SCALARS).map(([type, values]) =>
        fc.array(values, { maxLength: 3 }).map((all) => amqp.array(type as any, all)),
      ),
    ),
    fc.array(tie('value'), { maxLength: 4 }),
    fc
      .array(fc.array(tie('value'), { maxLength: 2 }), { minLength: 1, maxLength: 2 })
      .map((lists) => amqp.array('list', lists, 7n)),
    fc
      .array(tie('value'), { maxLength: 4 })
      .map(
        (values) =>
          new Map(values.map((value, key) => [[amqp.ubyte(key), amqp.symbol(`k${key}`), `k${key}`][key % 3], value])),
      ),
    fc
      .tuple(fc.oneof(fc.string(), SCALARS.ulong), tie('value'))
      .map(([descriptor, value]) => new Described(descriptor, value)),
  ),
})).value;

export const cuts = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 });

/** Cuts bytes into chunks of these sizes, over and over. */
export function cut(whole: Buffer, sizes: number[]) {
  const chunks: Buffer[] = [];
  for (let at = 0; at < whole.length;) chunks.push(whole.subarray(at, (at += sizes[chunks.length % sizes.length])));
  return chunks;
}

export const mutations = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 4 });

export function mutate(original: Buffer, changes: [number, number][]) {
  const copy = Buffer.from(original);
  for (const [at, byte] of changes) copy[at % copy.length] = byte;
  return copy;
}

export const hex = (text: string) => Buffer.from(text.replaceAll(' ', ''), 'hex');
