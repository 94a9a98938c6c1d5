import { brand } from './brand.js';

/** A value with a descriptor that says what it means. A string descriptor is a symbol, a bigint one a ulong. */
export class Described<Value = unknown> {
  constructor(
    readonly descriptor: unknown,
    readonly value: Value,
  ) {}
}
brand(Described, 'Described');

/** Maps a described type to a class of the application. */
export interface DescribedType<Instance = unknown> {
  /** The names and codes that identify the type. The first one is written. */
  descriptors: readonly (string | bigint)[];
  type: abstract new (...args: never[]) => Instance;
  /** Gives the value that follows the descriptor. */
  encode(instance: Instance): unknown;
  decode(value: unknown): Instance;
}

/** Options of the functions that encode and decode. */
export interface CodecOptions {
  /** Described types to read and write as the application's own classes. Others are {@link Described}. */
  describedTypes?: readonly DescribedType[];
}
