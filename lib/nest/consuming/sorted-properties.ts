import { isObject } from '../../client/internal.js';

/** A replacer for `JSON.stringify`, with which objects of the same content have the same text. */
export function withSortedProperties(_name: string, value: unknown): unknown {
  return isObject(value) ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))) : value;
}
