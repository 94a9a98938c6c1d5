import { expect, test } from '@jest/globals';
import { Fifo } from '../../lib/timing/fifo.js';
import { range } from '../support/events.js';
import { fc } from '../support/property.js';

test('the ring behind every queue acts as an array does', () => {
  const step = fc.tuple(fc.constantFrom('push', 'shift', 'prepend', 'takeAll'), fc.constantFrom(1, 2, 3, 7, 1100));
  fc.assert(
    fc.property(fc.array(step, { maxLength: 20 }), (steps) => {
      const [fifo, model] = [new Fifo<number>(), [] as number[]];
      let next = 0;
      for (const [action, count] of steps) {
        const items = range(count).map(() => next++);
        if (action === 'shift') expect(items.flatMap(() => fifo.shift() ?? [])).toEqual(model.splice(0, count));
        if (action === 'takeAll') expect(fifo.takeAll()).toEqual(model.splice(0));
        if (action === 'push') for (const item of items) fifo.push(item);
        if (action === 'prepend') fifo.prepend(items);
        if (action === 'push' || action === 'prepend') model.splice(action === 'push' ? model.length : 0, 0, ...items);
        expect([fifo.length, fifo.peek()]).toEqual([model.length, model[0]]);
      }
    }),
    { numRuns: 60 },
  );
});
