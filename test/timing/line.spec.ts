import { expect, test } from '@jest/globals';
import { Line } from '../../lib/timing/line.js';
import { range } from '../support/events.js';

function lineOf<Item extends { isInLine?: boolean }>(items: Item[]) {
  const line = new Line<Item>();
  for (const item of items) line.push(item);
  return line;
}

test('items that leave are passed over, and the others keep their order', () => {
  const items = range(6).map((n) => ({ n, isInLine: false }));
  const line = lineOf(items);
  expect([0, 3, 3].map((n) => line.remove(items[n]))).toEqual([true, true, false]);
  expect([line.length, line.takeAll().map(({ n }) => n), line.shift()]).toEqual([4, [1, 2, 4, 5], undefined]);
});

test('removing all items looks at each a few times only', () => {
  let looks = 0;
  const counting = { get: (item, name) => (looks++, item[name]) };
  const items = range(1000).map(() => new Proxy({ isInLine: false }, counting));
  const line = lineOf(items);
  for (const item of items.reverse()) line.remove(item);
  expect(looks).toBeLessThan(5 * items.length);
});
