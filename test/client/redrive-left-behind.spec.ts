import { expect, test } from '@jest/globals';
import { redriveDeadLetters } from '../../lib/client/index.js';
import { dataOf, json, open, put, startBroker, takeAll } from '../support/broker.js';
import { failureOf, range } from '../support/events.js';

async function withDeadLetters(count: number) {
  const { url } = await startBroker();
  await put(url, 'q.dlq', ...range(count).map((n) => json(n)));
  return { url, dataIn: async (queue) => (await takeAll(url, queue)).map(dataOf) };
}

test('a redrive that is aborted leaves each message in one queue', async () => {
  const [{ url, dataIn }, stop] = [await withDeadLetters(600), new AbortController()];
  const filter = (message) => {
    if (dataOf(message) === 300) setImmediate(() => stop.abort(new Error('enough')));
    return true;
  };
  const redrive = redriveDeadLetters(await open(url), { queue: 'q' }, { filter, signal: stop.signal });
  expect((await failureOf(redrive)).message).toBe('enough');
  const [moved, left] = [await dataIn('q'), await dataIn('q.dlq')];
  expect([...moved, ...left]).toEqual(range(600));
  expect(left).not.toEqual([]);
});
