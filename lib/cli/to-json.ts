import { types } from 'node:util';
import { Described } from '../codec/described.js';
import { stringifyExactly } from '../payload/big-integers.js';
import { toPlainValue } from '../payload/plain-value.js';

/** Any AMQP value or payload as JSON. Bytes become `{ base64 }`, and a large integer keeps its digits. */
export const toJson = (value: unknown, indent?: number): string => stringifyExactly(jsonView(value), indent) ?? 'null';

function jsonView(value: unknown): unknown {
  if (Buffer.isBuffer(value)) return { base64: value.toString('base64') };
  if (Array.isArray(value)) return value.map(jsonView);
  if (types.isMap(value)) return mapView([...value]);
  if (value instanceof Described) return { descriptor: jsonView(value.descriptor), value: jsonView(value.value) };
  const plain = toPlainValue(value);
  if (typeof plain === 'number' && !Number.isFinite(plain)) return String(plain);
  if (typeof plain !== 'object' || plain === null) return plain;
  return plain === value ? mapView(Object.entries(plain)) : jsonView(plain);
}

/** A map whose keys are not all text is a list of pairs, since two of them could read alike. */
function mapView(entries: [unknown, unknown][]): unknown {
  const pairs = entries.map(([key, value]) => [jsonView(key), jsonView(value)]);
  const isObject =
    pairs.every(([key]) => typeof key === 'string') && new Map(pairs as [string, 0][]).size === pairs.length;
  return isObject ? Object.fromEntries(pairs) : pairs;
}
