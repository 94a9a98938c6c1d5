import { Decimal } from './decimal.js';
import { Described } from './described.js';
import type { AmqpType } from './format-codes.js';
import { markAsArray, Typed } from './typing.js';
import { Uuid } from './uuid.js';
import { requireFit } from './value-writer.js';

const wrapper =
  <Value>(type: AmqpType) =>
  (value: Value): Typed<Value> => {
    requireFit(type, value);
    return new Typed(type, value);
  };

/** Says which AMQP type a value is written as, where the default for its JavaScript type is not the one wanted. */
export const amqp = {
  boolean: wrapper<boolean>('boolean'),
  ubyte: wrapper<number>('ubyte'),
  ushort: wrapper<number>('ushort'),
  uint: wrapper<number>('uint'),
  ulong: wrapper<bigint | number>('ulong'),
  byte: wrapper<number>('byte'),
  short: wrapper<number>('short'),
  int: wrapper<number>('int'),
  long: wrapper<bigint | number>('long'),
  /** Rounds to single precision. */
  float: (value: number): Typed<number> => new Typed('float', Math.fround(value)),
  double: wrapper<number>('double'),
  decimal32: (text: string): Decimal => Decimal.parse(text, 32),
  decimal64: (text: string): Decimal => Decimal.parse(text, 64),
  decimal128: (text: string): Decimal => Decimal.parse(text, 128),
  char: wrapper<string>('char'),
  timestamp: (time: Date | number): Typed<Date> => wrapper<Date>('timestamp')(new Date(time)),
  uuid: (value: string | Uint8Array): Uuid => new Uuid(value),
  binary: wrapper<Uint8Array>('binary'),
  string: wrapper<string>('string'),
  symbol: wrapper<string>('symbol'),
  list: wrapper<readonly unknown[]>('list'),
  map: wrapper<ReadonlyMap<unknown, unknown> | Record<string, unknown>>('map'),
  /** An array of one type. With a descriptor, every element is described by it. */
  array: (element: AmqpType, values: readonly unknown[], descriptor?: string | bigint): unknown[] =>
    descriptor === undefined
      ? markAsArray([...values], { element, descriptors: [] })
      : markAsArray(
          values.map((value) => new Described(descriptor, value)),
          { element, descriptors: [descriptor] },
        ),
  described: <Value>(descriptor: string | bigint, value: Value): Described<Value> => new Described(descriptor, value),
};
