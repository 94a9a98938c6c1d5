import { types } from 'node:util';
import { Decimal } from '../codec/decimal.js';
import { Described } from '../codec/described.js';
import { DecodeError } from '../codec/errors.js';
import { quoted } from '../codec/printable.js';
import { setEntry, Typed } from '../codec/typing.js';
import { Uuid } from '../codec/uuid.js';

/** An AMQP value as JSON would have carried it. Bytes are copied into a Buffer, and an integer too large for a number is a bigint or its digits. */
export function toPlainValue(value: unknown, bigIntegersAsText = false): unknown {
  if (typeof value === 'bigint') {
    if (Number.isSafeInteger(Number(value))) return Number(value);
    return bigIntegersAsText ? String(value) : value;
  }
  if (typeof value !== 'object' || value === null) return value;
  if (Buffer.isBuffer(value)) return Buffer.from(value);
  if (Array.isArray(value)) return value.map((item) => toPlainValue(item, bigIntegersAsText));
  if (types.isMap(value)) return toPlainObject(value, bigIntegersAsText);
  if (value instanceof Described || value instanceof Typed) return toPlainValue(value.value, bigIntegersAsText);
  return value instanceof Uuid || value instanceof Decimal || types.isDate(value) ? value.toJSON() : value;
}

function toPlainObject(map: ReadonlyMap<unknown, unknown>, bigIntegersAsText: boolean): Record<string, unknown> {
  const object: Record<string, unknown> = {};
  for (const [rawKey, value] of map) {
    const plainKey = toPlainValue(rawKey);
    if (!['string', 'number', 'bigint', 'boolean'].includes(typeof plainKey))
      throw new DecodeError('The payload is a map with a key that is not text or a number');
    const key = String(plainKey);
    if (Object.hasOwn(object, key))
      throw new DecodeError(`The payload is a map with two keys that both read ${quoted(key)}`);
    setEntry(object, key, toPlainValue(value, bigIntegersAsText));
  }
  return object;
}
