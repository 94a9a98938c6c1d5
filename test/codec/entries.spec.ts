// The writer takes these beside the declared types, so what prepares a message for it has to as well.
import { expect, test } from '@jest/globals';
import { roughSizeOf } from '../../lib/codec/message-snapshot.js';
import { mergeEntries } from '../../lib/codec/typing.js';

test('the entries of a Map are merged like those of an object', () => {
  expect(mergeEntries({ a: 1, b: 1 }, new Map([['b', 2]]) as any)).toEqual({ a: 1, b: 2 });
});

test('application properties that are null take no room', () => {
  expect(roughSizeOf({ body: 'abc', applicationProperties: null as any }, {})).toBe(3);
});
