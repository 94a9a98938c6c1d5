import { types } from 'node:util';
import { ByteWriter } from './byte-writer.js';
import type { Decimal } from './decimal.js';
import { Described, type DescribedType } from './described.js';
import { EncodeError } from './errors.js';
import { Code, MAX_DEPTH, widestCodeOf, type AmqpType } from './format-codes.js';
import { millisecondsOf } from './timestamp.js';
import { arrayTypeOf, fits, hintsOf, KEY_HINTS, naturalTypeOf, Typed, VALUE_HINTS } from './typing.js';
import type { Uuid } from './uuid.js';

/** The wide form of a variable-width or compound encoding is its narrow form plus this. */
const WIDE = 0x10;

type KeyType = 'string' | 'symbol';

function kindOf(value: unknown): string {
  if (typeof value === 'number' || typeof value === 'bigint') return `The number ${value}`;
  return `A value of type ${Object.prototype.toString.call(value).slice(8, -1)}`;
}

export function requireFit(type: AmqpType, value: unknown): void {
  if (!fits(type, value)) throw new EncodeError(`${kindOf(value)} cannot be written as an AMQP ${type}`);
}

/** Writes AMQP values, each in its shortest encoding. */
export class ValueWriter extends ByteWriter {
  describedTypes: readonly DescribedType[] | undefined = undefined;
  private depth = 0;

  override truncate(mark: number): void {
    super.truncate(mark);
    this.depth = 0;
  }

  /** Writes any value. `hint` is the type it was decoded from, and holds while the value still fits it. */
  value(value: unknown, hint?: AmqpType): void {
    if (hint !== undefined && fits(hint, value)) return this.unchecked(hint, value);
    if (typeof value === 'string') return this.text(Code.string8, value);
    if (typeof value === 'object' && value !== null) {
      if (value instanceof Typed) return this.typed(value.type, value.value);
      if (value instanceof Described) return this.described(value);
      const custom = this.describedTypes?.find(({ type }) => value instanceof type);
      if (custom) return this.described(new Described(custom.descriptors[0], custom.encode(value)));
    }
    const type = naturalTypeOf(value);
    if (type === undefined) throw new EncodeError(`${kindOf(value)} has no AMQP type`);
    this.typed(type, value);
  }

  typed(type: AmqpType, value: unknown): void {
    requireFit(type, value);
    this.unchecked(type, value);
  }

  boolean(value: boolean): void {
    this.uint8(value ? Code.true : Code.false);
  }

  uint(value: number): void {
    if (value === 0) return this.uint8(Code.uint0);
    if (value < 256) return this.uint16((Code.smallUint << 8) | value);
    this.uint8(Code.uint);
    this.uint32(value);
  }

  binary(value: Uint8Array): void {
    if (value.length < 256) {
      this.uint16((Code.binary8 << 8) | value.length);
    } else {
      this.uint8(Code.binary32);
      this.uint32(value.length);
    }
    this.bytes(value);
  }

  /** Writes text as UTF-8 under the narrow code of a string, symbol or binary, or under its wide form. */
  text(narrowCode: number, value: string): void {
    const mark = this.length;
    const headerSize = value.length < 256 ? 2 : 5;
    this.claim(headerSize);
    this.utf8(value);
    const size = this.length - mark - headerSize;
    if (size > 255 && headerSize === 2) this.insertGap(mark, 3);
    const at = this.positionOf(mark);
    if (size < 256) {
      this.buffer[at] = narrowCode;
      this.buffer[at + 1] = size;
    } else {
      this.buffer[at] = narrowCode + WIDE;
      this.setUint32(at + 1, size);
    }
  }

  /** Writes the descriptor of a type that the specification defines. */
  descriptor(code: number): void {
    const at = this.claim(3);
    this.buffer[at] = Code.described;
    this.buffer[at + 1] = Code.smallUlong;
    this.buffer[at + 2] = code;
  }

  /** Starts a list, map or array. Pass the result to `endCompound` after the elements. */
  beginCompound(): number {
    this.descend();
    this.claim(3);
    return this.length - 3;
  }

  endCompound(narrowCode: number, mark: number, count: number): void {
    this.depth--;
    if (count === 0 && narrowCode === Code.list8) {
      super.truncate(mark);
      return this.uint8(Code.list0);
    }
    const size = this.length - mark - 3;
    const isNarrow = size < 255 && count < 256;
    if (!isNarrow) this.insertGap(mark, 6);
    const at = this.positionOf(mark);
    if (isNarrow) {
      this.buffer[at] = narrowCode;
      this.buffer[at + 1] = size + 1;
      this.buffer[at + 2] = count;
    } else {
      this.buffer[at] = narrowCode + WIDE;
      this.setUint32(at + 1, size + 4);
      this.setUint32(at + 5, count);
    }
  }

  /** Writes a map. The keys of a plain object are written as `keyType`. */
  map(value: object, keyType: KeyType): void {
    const mark = this.beginCompound();
    this.endCompound(Code.map8, mark, this.entries(value, keyType));
  }

  /** Writes the elements of a list from `start` up to `end`, with no list around them. */
  elements(list: readonly unknown[], start = 0, end = list.length): number {
    const hints = hintsOf(list, VALUE_HINTS);
    for (let index = start; index < end; index++) this.value(list[index], hints?.get(index));
    return end - start;
  }

  private unchecked(type: AmqpType, value: unknown): void {
    switch (type) {
      case 'boolean':
        return this.boolean(value as boolean);
      case 'uint':
        return this.uint(value as number);
      case 'binary':
        return this.binary(value as Uint8Array);
      case 'string':
        return this.text(Code.string8, value as string);
      case 'symbol':
        return this.text(Code.symbol8, value as string);
      case 'list':
      case 'map':
      case 'array': {
        const mark = this.beginCompound();
        return this.endCompound(widestCodeOf(type) - WIDE, mark, this.contents(type, value as object));
      }
      case 'ulong':
        if (Number(value) === 0) return this.uint8(Code.ulong0);
        if (Number(value) < 256) return this.uint16((Code.smallUlong << 8) | Number(value));
        break;
      case 'int':
      case 'long':
        if (Number(value) < -128 || Number(value) > 127) break;
        return this.uint16(((type === 'int' ? Code.smallInt : Code.smallLong) << 8) | (Number(value) & 0xff));
    }
    this.uint8(widestCodeOf(type));
    this.widest(type, value);
  }

  /** Writes a value in its type's widest encoding, without the code: the form of an array's element. */
  private widest(type: AmqpType, value: unknown): void {
    switch (type) {
      case 'null':
        return;
      case 'boolean':
      case 'ubyte':
      case 'byte':
        return this.uint8(Number(value));
      case 'ushort':
      case 'short':
        return this.uint16(value as number);
      case 'uint':
      case 'int':
        return this.uint32(value as number);
      case 'char':
        return this.uint32((value as string).codePointAt(0)!);
      case 'ulong':
      case 'long':
        return this.uint64(BigInt(value as bigint | number));
      case 'timestamp':
        return this.uint64(millisecondsOf(value as Date));
      case 'float':
        this.reserve(4);
        this.position = this.buffer.writeFloatBE(value as number, this.position);
        return;
      case 'double':
        this.reserve(8);
        this.position = this.buffer.writeDoubleBE(value as number, this.position);
        return;
      case 'decimal32':
      case 'decimal64':
      case 'decimal128':
      case 'uuid':
        return this.bytes((value as Decimal | Uuid).bytes);
      default:
        return this.sized(type, value);
    }
  }

  private sized(type: AmqpType, value: unknown): void {
    const mark = this.length;
    this.claim(4);
    if (type === 'binary') {
      this.bytes(value as Uint8Array);
    } else if (typeof value === 'string') {
      this.utf8(value);
    } else {
      this.descend();
      this.claim(4);
      const count = this.contents(type, value as object);
      this.setUint32(this.positionOf(mark + 4), count);
      this.depth--;
    }
    this.setUint32(this.positionOf(mark), this.length - mark - 4);
  }

  private contents(type: AmqpType, value: object): number {
    if (type === 'map') return this.entries(value, 'string');
    return type === 'list' ? this.elements(value as unknown[]) : this.arrayElements(value as unknown[]);
  }

  private entries(map: object, keyType: KeyType): number {
    const keyHints = hintsOf(map, KEY_HINTS);
    const valueHints = hintsOf(map, VALUE_HINTS);
    let count = 0;
    if (map.constructor !== Object && types.isMap(map)) {
      for (const [key, value] of map) {
        this.value(key, keyHints?.get(key) ?? keyType);
        this.value(value, valueHints?.get(key));
        count += 2;
      }
      return count;
    }
    const keyCode = keyType === 'string' ? Code.string8 : Code.symbol8;
    for (const key of Object.keys(map)) {
      const value = (map as Record<string, unknown>)[key];
      if (value === undefined) continue;
      const keyHint = keyHints?.get(key);
      if (keyHint === undefined) this.text(keyCode, key);
      else this.typed(keyHint, keyHint === 'ulong' ? BigInt(key) : key);
      this.value(value, valueHints?.get(key));
      count += 2;
    }
    return count;
  }

  private arrayElements(array: readonly unknown[]): number {
    const arrayType = arrayTypeOf(array);
    if (!arrayType) throw new EncodeError('An AMQP array needs an element type: make it with amqp.array()');
    const { element: type, descriptors } = arrayType;
    for (const descriptor of descriptors) this.anyDescriptor(descriptor);
    const values = array.map((element) => this.bare(element));
    for (const value of values) requireFit(type, value);
    // Capability and mechanism lists are short symbols, which every peer reads in the narrow form.
    if (type === 'symbol' && values.every((value) => Buffer.byteLength(value as string) < 256)) {
      this.uint8(Code.symbol8);
      for (const value of values as string[]) {
        this.uint8(Buffer.byteLength(value));
        this.utf8(value);
      }
    } else {
      this.uint8(widestCodeOf(type));
      for (const value of values) this.widest(type, value);
    }
    return values.length;
  }

  /** An array's element without the descriptors and type that the array states once. */
  private bare(element: unknown): unknown {
    if (element instanceof Described || element instanceof Typed) return this.bare(element.value);
    const custom = this.describedTypes?.find(({ type }) => element instanceof type);
    return custom ? this.bare(custom.encode(element)) : element;
  }

  private described(value: Described): void {
    this.descend();
    const hints = hintsOf(value, VALUE_HINTS);
    this.anyDescriptor(value.descriptor, hints?.get('descriptor'));
    this.value(value.value, hints?.get('value'));
    this.depth--;
  }

  private anyDescriptor(descriptor: unknown, hint?: AmqpType): void {
    this.uint8(Code.described);
    this.value(descriptor, hint ?? (typeof descriptor === 'string' ? 'symbol' : 'ulong'));
  }

  private descend(): void {
    if (++this.depth > MAX_DEPTH)
      throw new EncodeError(`A value nests deeper than ${MAX_DEPTH} levels, or is circular`);
  }
}
