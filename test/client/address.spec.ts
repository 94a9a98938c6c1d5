import { expect, test } from '@jest/globals';
import { mergeAddresses, toNodeAddress } from '../../lib/client/address.js';

test.each([
  [{ exchange: 'x', routingKey: 'a' }, 'bindings[0] has an unknown option "routingKey"'],
  [{ exchange: 'x', type: 'headers', arguments: { a: 1 } }, 'bindings[0] has an unknown option "arguments"'],
  [{ key: 'a' }, 'bindings must be an array of { exchange, key, type }'],
])('the binding %j is refused', (binding, problem) => {
  expect(() => toNodeAddress({ queue: 'q', bindings: [binding] })).toThrow(problem);
});

test.each([
  { exchange: 'x', key: '', type: 'fanout' },
  { exchange: 'x', type: 'fanout', routingKey: 'a' },
  { exchange: 'x', key: 'a', note: 'for billing', arguments: {} },
])('the binding %j, which matches what was meant, is taken', (binding) => {
  const address = { queue: 'q', bindings: [binding] };
  expect(toNodeAddress(address)).toEqual(address);
});

test("an option that is undefined does not replace another address's", () => {
  const full = { queue: 'q', type: 'classic', bindings: [{ exchange: 'x' }] };
  const bare = { queue: 'q', type: undefined, bindings: undefined };
  expect(mergeAddresses(toNodeAddress(bare), toNodeAddress(full))).toEqual(full);
});
