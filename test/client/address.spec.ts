import { expect, test } from '@jest/globals';
import { mergeAddresses, toNodeAddress } from '../../lib/client/address.js';

test.each([
  [{ exchange: 'x', routingKey: 'a' }, 'bindings[0] has an unknown option "routingKey"'],
  [{ exchange: 'x', type: 'headers', arguments: { a: 1 } }, 'bindings[0] has an unknown option "arguments"'],
  [{ exchange: 'x', key: ['a', 'b'] }, 'bindings[0].key must be a string'],
  [{ key: 'a' }, 'bindings must be an array of { exchange, key, type }'],
])('the binding %j is refused', (binding, problem) => {
  expect(() => toNodeAddress({ queue: 'q', bindings: [binding] })).toThrow(problem);
});

test('a binding may have an empty key', () => {
  const address = { queue: 'q', bindings: [{ exchange: 'x', key: '', type: 'fanout' }] };
  expect(toNodeAddress(address)).toEqual(address);
});

test("an option that is undefined does not replace another address's", () => {
  const full = { queue: 'q', type: 'classic', bindings: [{ exchange: 'x' }] };
  const bare = { queue: 'q', type: undefined, bindings: undefined };
  expect(mergeAddresses(toNodeAddress(bare), toNodeAddress(full))).toEqual(full);
});
