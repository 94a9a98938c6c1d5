import type { Chunks } from './byte-cursor.js';
import type { CodecOptions } from './described.js';
import { TYPE_OF_CODE } from './format-codes.js';
import { setEntry } from './typing.js';
import { ValueReader } from './value-reader.js';
import { ValueWriter } from './value-writer.js';

let idleWriter: ValueWriter | undefined;
let encodedBytes = 0;

/** Runs `write` on a shared slab and returns its bytes. A nested call, from a custom encoder, gets its own slab. */
export function encodeWith<Input>(
  write: (writer: ValueWriter, input: Input) => void,
  input: Input,
  options: CodecOptions | undefined,
): Buffer {
  const writer = idleWriter ?? new ValueWriter();
  idleWriter = undefined;
  writer.describedTypes = options?.describedTypes;
  write(writer, input);
  // A writer that threw is left behind, with its half-written value.
  idleWriter = writer;
  encodedBytes += writer.length;
  return writer.take();
}

/** How many bytes {@link encodeWith} has put into its shared slabs. */
export function totalEncoded(): number {
  return encodedBytes;
}

/** Encodes values one after another. */
export function encodeValues(values: readonly unknown[], options?: CodecOptions): Buffer {
  return encodeWith((writer, list) => writer.elements(list), values, options);
}

/** Decodes values that follow one another. The list remembers their AMQP types for {@link encodeValues}. */
export function decodeValues(bytes: Chunks, options?: CodecOptions): unknown[] {
  const reader = new ValueReader(bytes);
  reader.describedTypes = options?.describedTypes;
  const values: unknown[] = [];
  while (reader.remaining > 0) values.push(reader.entryOf(values, values.length));
  return values;
}

/** Finds string or symbol keys in an encoded map. No other value is built, and it stops once all are found. */
export function scanMap(bytes: Chunks, keys: readonly string[]): Record<string, unknown> {
  return scanMapAt(new ValueReader(bytes), keys);
}

export function scanMapAt(reader: ValueReader, keys: readonly string[]): Record<string, unknown> {
  const found: Record<string, unknown> = {};
  let pairs = reader.openCompound(reader.uint8(), 'map') / 2;
  const end = reader.compoundEnd;
  for (let missing = keys.length; missing > 0 && pairs > 0; pairs--) {
    const start = reader.offset;
    const code = reader.uint8();
    let key: string | undefined;
    if (TYPE_OF_CODE[code] === 'string' || TYPE_OF_CODE[code] === 'symbol') {
      key = reader.nameAfter(code);
    } else {
      reader.seek(start);
      reader.skipValue();
    }
    if (key !== undefined && keys.includes(key)) {
      setEntry(found, key, reader.entryOf(found, key));
      missing--;
    } else {
      reader.skipValue();
    }
  }
  reader.closeCompound(end);
  return found;
}
