import { isUtf8 } from 'node:buffer';
import { ByteCursor, type Chunks } from './byte-cursor.js';
import { Decimal } from './decimal.js';
import { Described, type DescribedType } from './described.js';
import { DecodeError } from './errors.js';
import { Code, MAX_DEPTH, TYPE_OF_CODE, type AmqpType } from './format-codes.js';
import { readRepeatingText } from './text-reader.js';
import { dateOf } from './timestamp.js';
import { addHint, hintsOf, KEY_HINTS, markAsArray, naturalTypeOf, setEntry, Typed, VALUE_HINTS } from './typing.js';
import { Uuid } from './uuid.js';

/** Array elements of no width take no bytes, so the input's size does not bound them. This does. */
const MAX_ZERO_WIDTH_ELEMENTS = 65_536;
/** A descriptor is meant to be a code or a short name (AMQP 1.0, 1.5). */
const LONGEST_DESCRIPTOR = 260;
/** The widths of the fixed-width encodings 0x4_ to 0x9_. */
const FIXED_WIDTHS = [0, 1, 2, 4, 8, 16];

export function unexpectedCode(code: number, expected: string): DecodeError {
  const found = code === Code.described ? 'described value' : TYPE_OF_CODE[code];
  return new DecodeError(`Expected ${expected}, found ${found ?? `the unknown format code 0x${code.toString(16)}`}`);
}

/** The type that `code` stands for, if the value read from it would otherwise be written as another. */
export function hintFor(code: number, value: unknown): AmqpType | undefined {
  if (typeof value === 'object') return undefined;
  const type = TYPE_OF_CODE[code];
  return type === naturalTypeOf(value) ? undefined : type;
}

/** Reads AMQP values. Whatever the input, it throws only DecodeError and takes memory in proportion to it. */
export class ValueReader extends ByteCursor {
  describedTypes: readonly DescribedType[] | undefined = undefined;
  /** Whether broken UTF-8 is an error. In a frame it is not: a garbled description must not hide the condition. */
  strictText = true;
  /** Where the list, map or array that was opened last ends. */
  compoundEnd = 0;
  private depth = 0;
  private zeroWidthElements = 0;

  // Spelled out, as the one that tsc would add spreads its arguments for every message.
  constructor(input?: Chunks) {
    super(input);
  }

  override reset(buffer: Buffer, start: number, end: number): void {
    super.reset(buffer, start, end);
    this.depth = this.zeroWidthElements = 0;
  }

  value(): unknown {
    return this.valueAfter(this.uint8());
  }

  /** Reads the value whose format code was just read. */
  valueAfter(code: number): unknown {
    switch (code) {
      case Code.described:
        return this.described();
      case Code.null:
        return null;
      case Code.true:
        return true;
      case Code.false:
        return false;
      case Code.boolean:
        return this.uint8() !== 0;
      case Code.uint0:
        return 0;
      case Code.ubyte:
      case Code.smallUint:
        return this.uint8();
      case Code.ushort:
        return this.uint16();
      case Code.uint:
        return this.uint32();
      case Code.byte:
      case Code.smallInt:
        return (this.uint8() << 24) >> 24;
      case Code.short:
        return (this.uint16() << 16) >> 16;
      case Code.int:
        return this.uint32() | 0;
      case Code.ulong0:
        return 0n;
      case Code.smallUlong:
        return BigInt(this.uint8());
      case Code.ulong:
        return this.uint64();
      case Code.smallLong:
        return BigInt((this.uint8() << 24) >> 24);
      case Code.long:
        return BigInt.asIntN(64, this.uint64());
      case Code.float:
        return this.bytes(4).readFloatBE(0);
      case Code.double:
        return this.bytes(8).readDoubleBE(0);
      case Code.decimal32:
      case Code.decimal64:
      case Code.decimal128:
        return new Decimal(this.bytes(this.sizeAfter(code)));
      case Code.char:
        return this.char();
      case Code.timestamp:
        return dateOf(BigInt.asIntN(64, this.uint64()));
      case Code.uuid:
        return new Uuid(this.bytes(16));
      case Code.binary8:
      case Code.binary32:
        return this.bytes(this.sizeAfter(code));
      case Code.string8:
      case Code.string32:
        return this.text(this.sizeAfter(code), false);
      case Code.symbol8:
      case Code.symbol32:
        return this.text(this.sizeAfter(code), true);
      case Code.list0:
      case Code.list8:
      case Code.list32:
        return this.listInto([], code);
      case Code.map8:
      case Code.map32:
        return this.map(code);
      case Code.array8:
      case Code.array32:
        return this.array(code);
      default:
        throw unexpectedCode(code, 'a value');
    }
  }

  /** Passes over a value without building it. */
  skipValue(): void {
    for (let pending = 1; pending > 0; pending--) {
      const code = this.uint8();
      if (code === Code.described) pending += 2;
      else this.skip(this.sizeAfter(code));
    }
  }

  /** How many bytes the value takes after its format code and its size field, which this reads. */
  sizeAfter(code: number): number {
    if (TYPE_OF_CODE[code] === undefined) throw unexpectedCode(code, 'a value');
    if (code < 0xa0) return FIXED_WIDTHS[(code >> 4) - 4];
    return code & 0x10 ? this.uint32() : this.uint8();
  }

  /** Reads a string or a symbol that is likely to recur. */
  nameAfter(code: number): string {
    const type = TYPE_OF_CODE[code];
    if (type !== 'string' && type !== 'symbol') throw unexpectedCode(code, 'text');
    return this.text(this.sizeAfter(code), true);
  }

  /** Reads a descriptor after its leading zero: a code as a number, or a name. */
  descriptor(): number | string {
    const code = this.uint8();
    if (code === Code.smallUlong) return this.uint8();
    return TYPE_OF_CODE[code] === 'ulong' ? Number(this.valueAfter(code)) : this.nameAfter(code);
  }

  /** Reads the head of a list or a map, sets `compoundEnd` and returns the number of elements. */
  openCompound(code: number, type: 'list' | 'map'): number {
    if (TYPE_OF_CODE[code] !== type) throw unexpectedCode(code, `a ${type}`);
    const count = this.compoundHead(code);
    if (count > this.compoundEnd - this.offset)
      throw new DecodeError(`A ${type} claims more elements than it has bytes`);
    if (type === 'map' && count % 2 !== 0) throw new DecodeError('A map has a key without a value');
    return count;
  }

  closeCompound(end: number): void {
    if (this.offset > end) throw new DecodeError('The elements of a list, map or array overrun its size');
    this.depth--;
    this.seek(end);
  }

  /** Appends the elements of a list to `list`. */
  listInto(list: unknown[], code: number): unknown[] {
    const count = this.openCompound(code, 'list');
    const end = this.compoundEnd;
    for (let index = 0; index < count; index++) list.push(this.entryOf(list, list.length));
    this.closeCompound(end);
    return list;
  }

  /** Reads a map whose keys are names, normally of `keyType`, as a plain object. */
  recordAfter(code: number, keyType: 'string' | 'symbol'): Record<string, unknown> {
    const record: Record<string, unknown> = {};
    const count = this.openCompound(code, 'map');
    const end = this.compoundEnd;
    for (let index = 0; index < count; index += 2) {
      const keyCode = this.uint8();
      const type = TYPE_OF_CODE[keyCode];
      const key = type === 'ulong' ? (this.valueAfter(keyCode) as bigint).toString() : this.nameAfter(keyCode);
      if (type !== keyType) addHint(record, KEY_HINTS, key, type!);
      // A broker's annotations, such as the routing key, are the same on message after message.
      const valueCode = this.uint8();
      const repeats = valueCode === Code.string8 && keyType === 'symbol';
      setEntry(record, key, repeats ? this.text(this.uint8(), true) : this.entryAfter(valueCode, record, key));
    }
    this.closeCompound(end);
    return record;
  }

  /** Reads a value that will be stored under `key`, and has the container remember its type. */
  entryOf(container: object, key: unknown): unknown {
    return this.entryAfter(this.uint8(), container, key);
  }

  private entryAfter(code: number, container: object, key: unknown): unknown {
    const value = this.valueAfter(code);
    const hint = hintFor(code, value);
    if (hint !== undefined) addHint(container, VALUE_HINTS, key, hint);
    return value;
  }

  private compoundHead(code: number): number {
    this.descend();
    const size = this.sizeAfter(code);
    this.require(size);
    this.compoundEnd = this.offset + size;
    if (code === Code.list0) return 0;
    return code & 0x10 ? this.uint32() : this.uint8();
  }

  private map(code: number): Map<unknown, unknown> {
    const map = new Map<unknown, unknown>();
    const count = this.openCompound(code, 'map');
    const end = this.compoundEnd;
    for (let index = 0; index < count; index += 2) {
      const keyCode = this.uint8();
      let key = this.valueAfter(keyCode);
      const hint = hintFor(keyCode, key);
      // Keys that differ only in their AMQP type, such as the string and the symbol "a", must both survive.
      if (map.has(key) && hintsOf(map, KEY_HINTS)?.get(key) !== hint) key = new Typed(TYPE_OF_CODE[keyCode]!, key);
      else if (hint !== undefined) addHint(map, KEY_HINTS, key, hint);
      map.set(key, this.entryOf(map, key));
    }
    this.closeCompound(end);
    return map;
  }

  private array(arrayCode: number): unknown[] {
    const count = this.compoundHead(arrayCode);
    const end = this.compoundEnd;
    const descriptors: unknown[] = [];
    let code = this.uint8();
    for (; code === Code.described; code = this.uint8()) {
      this.descend();
      descriptors.push(this.sharedDescriptor(count));
    }
    const element = TYPE_OF_CODE[code];
    if (element === undefined) throw unexpectedCode(code, "an array's element type");
    // Each descriptor after the first also makes an object for every element out of no bytes.
    this.zeroWidthElements += count * (Number(code < 0x50) + Math.max(0, descriptors.length - 1));
    if (this.zeroWidthElements > MAX_ZERO_WIDTH_ELEMENTS || (code >= 0x50 && count > end - this.offset)) {
      throw new DecodeError('An array claims more elements than its bytes allow');
    }
    const elements: unknown[] = [];
    for (let index = 0; index < count; index++) {
      elements.push(descriptors.reduceRight((value, name) => this.describe(name, value), this.valueAfter(code)));
    }
    this.depth -= descriptors.length;
    this.closeCompound(end);
    return markAsArray(elements, { element, descriptors });
  }

  /** Whoever walks the elements meets their descriptor again with each, so any but a name counts for each. */
  private sharedDescriptor(count: number): unknown {
    const before = this.offset + this.zeroWidthElements;
    const descriptor = this.value();
    const size = this.offset + this.zeroWidthElements - before;
    const isName = typeof descriptor !== 'object' && size <= LONGEST_DESCRIPTOR;
    if (!isName && count > 1) this.zeroWidthElements += (count - 1) * size;
    return descriptor;
  }

  private described(): unknown {
    this.descend();
    const descriptorCode = this.uint8();
    const descriptor = this.valueAfter(descriptorCode);
    const code = this.uint8();
    const value = this.valueAfter(code);
    this.depth--;
    const result = this.describe(descriptor, value);
    if (result instanceof Described) {
      const hint = hintFor(code, value);
      const type = TYPE_OF_CODE[descriptorCode];
      if (hint) addHint(result, VALUE_HINTS, 'value', hint);
      if (type && type !== 'symbol' && type !== 'ulong') addHint(result, VALUE_HINTS, 'descriptor', type);
    }
    return result;
  }

  private describe(descriptor: unknown, value: unknown): unknown {
    const custom = this.describedTypes?.find(({ descriptors }) => descriptors.includes(descriptor as string));
    if (!custom) return new Described(descriptor, value);
    try {
      return custom.decode(value);
    } catch (cause) {
      throw new DecodeError(`The decoder registered for ${custom.descriptors[0]} failed`, { cause });
    }
  }

  private char(): string {
    const codePoint = this.uint32();
    if (codePoint > 0x10ffff) throw new DecodeError(`0x${codePoint.toString(16)} is not a Unicode character`);
    return String.fromCodePoint(codePoint);
  }

  private text(size: number, repeats: boolean): string {
    const at = this.consume(size);
    const known = repeats ? readRepeatingText(this.buffer, at, size) : undefined;
    if (known !== undefined) return known;
    const text = this.buffer.toString('utf8', at, at + size);
    if (this.strictText && text.includes('\ufffd') && !isUtf8(this.buffer.subarray(at, at + size))) {
      throw new DecodeError('A string is not valid UTF-8');
    }
    return text;
  }

  private descend(): void {
    if (++this.depth > MAX_DEPTH) throw new DecodeError(`A value nests deeper than ${MAX_DEPTH} levels`);
  }
}
