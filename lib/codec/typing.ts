import { types } from 'node:util';
import { brand } from './brand.js';
import { Decimal } from './decimal.js';
import type { AmqpType } from './format-codes.js';
import { Uuid } from './uuid.js';

/** A value with the AMQP type to write it as. The functions of `amqp` make them. */
export class Typed<Value = unknown> {
  constructor(
    readonly type: AmqpType,
    readonly value: Value,
  ) {}
}
brand(Typed, 'Typed');

const isIntegerIn = (value: unknown, min: number, max: number): boolean =>
  Number.isInteger(value) && (value as number) >= min && (value as number) <= max && !Object.is(value, -0);

export const isBytes = (value: unknown): value is Uint8Array => Buffer.isBuffer(value) || types.isUint8Array(value);

export function isRecord(value: unknown): value is Record<string, unknown> {
  return Object.prototype.toString.call(value) === '[object Object]';
}

/** Whether `value` can be written as `type` without loss. */
export function fits(type: AmqpType, value: unknown): boolean {
  switch (type) {
    case 'null':
      return value === null || value === undefined;
    case 'boolean':
      return typeof value === 'boolean';
    case 'ubyte':
      return isIntegerIn(value, 0, 0xff);
    case 'ushort':
      return isIntegerIn(value, 0, 0xffff);
    case 'uint':
      return isIntegerIn(value, 0, 0xffffffff);
    case 'byte':
      return isIntegerIn(value, -0x80, 0x7f);
    case 'short':
      return isIntegerIn(value, -0x8000, 0x7fff);
    case 'int':
      return isIntegerIn(value, -0x80000000, 0x7fffffff);
    case 'ulong':
      return typeof value === 'bigint'
        ? BigInt.asUintN(64, value) === value
        : isIntegerIn(value, 0, Number.MAX_SAFE_INTEGER);
    case 'long':
      return typeof value === 'bigint' ? BigInt.asIntN(64, value) === value : Number.isSafeInteger(value);
    case 'float':
      return typeof value === 'number' && Object.is(Math.fround(value), value);
    case 'double':
      return typeof value === 'number';
    case 'decimal32':
    case 'decimal64':
    case 'decimal128':
      return value instanceof Decimal && type === `decimal${value.bits}`;
    case 'char':
      return typeof value === 'string' && /^.$/su.test(value);
    case 'timestamp':
      return types.isDate(value) && !Number.isNaN(value.getTime());
    case 'uuid':
      return value instanceof Uuid;
    case 'binary':
      return isBytes(value);
    case 'string':
    case 'symbol':
      return typeof value === 'string';
    case 'list':
    case 'array':
      return Array.isArray(value);
    case 'map':
      return types.isMap(value) || isRecord(value);
  }
}

/** The type that a JavaScript value is written as when nothing says otherwise. */
export function naturalTypeOf(value: unknown): AmqpType | undefined {
  switch (typeof value) {
    case 'string':
      return 'string';
    case 'boolean':
      return 'boolean';
    case 'number':
      return Object.is(value | 0, value) ? 'int' : 'double';
    case 'bigint':
      return value > 0x7fffffffffffffffn ? 'ulong' : 'long';
    case 'undefined':
      return 'null';
    case 'object':
      return naturalTypeOfObject(value);
    default:
      return undefined;
  }
}

function naturalTypeOfObject(value: object | null): AmqpType | undefined {
  if (value === null) return 'null';
  if (Array.isArray(value)) return arrayTypeOf(value) ? 'array' : 'list';
  if (isBytes(value)) return 'binary';
  if (types.isDate(value)) return 'timestamp';
  if (value instanceof Uuid) return 'uuid';
  if (value instanceof Decimal) return `decimal${value.bits}`;
  return fits('map', value) ? 'map' : undefined;
}

/** What all elements of an AMQP array share. */
export interface ArrayType {
  element: AmqpType;
  /** The descriptors of a described element, outermost first. */
  descriptors: readonly unknown[];
}

/**
 * The wire types that a decoded container remembers where its plain values do not tell them. They are hidden
 * properties, so the container looks and compares like any other.
 */
export type Hints = Map<unknown, AmqpType>;
export const VALUE_HINTS = Symbol.for('nestjs-amqp10.valueTypes');
export const KEY_HINTS = Symbol.for('nestjs-amqp10.keyTypes');
const ARRAY_TYPE = Symbol.for('nestjs-amqp10.arrayType');
type HintSlot = typeof VALUE_HINTS | typeof KEY_HINTS;

export function hintsOf(container: object, slot: HintSlot): Hints | undefined {
  return (container as Partial<Record<HintSlot, Hints>>)[slot];
}

export function addHint(container: object, slot: HintSlot, key: unknown, type: AmqpType): void {
  const hints = hintsOf(container, slot);
  if (hints) hints.set(key, type);
  else Object.defineProperty(container, slot, { value: new Map([[key, type]]) });
}

export function arrayTypeOf(array: object): ArrayType | undefined {
  return (array as { [ARRAY_TYPE]?: ArrayType })[ARRAY_TYPE];
}

export function markAsArray<Element>(elements: Element[], type: ArrayType): Element[] {
  return Object.defineProperty(elements, ARRAY_TYPE, { value: type });
}

/** The AMQP type of an entry of a decoded map, list or section: what it arrived as and will be written as. */
export function amqpTypeOf(container: object, key: unknown): AmqpType | undefined {
  const value = types.isMap(container) ? container.get(key) : (container as Record<string, unknown>)[key as string];
  if (value instanceof Typed) return value.type;
  const hint = arrayTypeOf(container)?.element ?? hintsOf(container, VALUE_HINTS)?.get(key);
  return hint !== undefined && fits(hint, value) ? hint : naturalTypeOf(value);
}

/** Like `{ ...a, ...b }`, but entries keep the AMQP types they were decoded with, and `undefined` removes one. */
export function mergeEntries(...records: (Record<string, unknown> | undefined)[]): Record<string, unknown> {
  const merged: Record<string, unknown> = {};
  for (const record of records) {
    if (!record) continue;
    // The writer takes a Map too, whose entries are no properties.
    for (const [key, value] of record instanceof Map ? (record as Map<string, unknown>) : Object.entries(record)) {
      if (value === undefined) delete merged[key];
      else setEntry(merged, key, value);
      for (const slot of [VALUE_HINTS, KEY_HINTS] as const) {
        const hint = hintsOf(record, slot)?.get(key);
        if (hint) addHint(merged, slot, key, hint);
        else hintsOf(merged, slot)?.delete(key);
      }
    }
  }
  return merged;
}

/** Sets a key that came from a peer, so that `__proto__` is only data. */
export function setEntry(record: Record<string, unknown>, key: string, value: unknown): void {
  if (key !== '__proto__') record[key] = value;
  else Object.defineProperty(record, key, { value, enumerable: true, writable: true, configurable: true });
}
