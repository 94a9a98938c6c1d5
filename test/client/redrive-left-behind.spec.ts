import { expect, test } from '@jest/globals';
import { redriveDeadLetters } from '../../lib/client/index.js';
import { dataOf, json, open, put, startBroker, takeAll } from '../support/broker.js';
import { failureOf, Log, range } from '../support/events.js';
import { withSourceTraits } from '../support/source-traits.js';
import { OPENS, startStandIn } from '../support/stand-in.js';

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

const LIMITED = { deliveryLimit: 20, countsReleases: true };
const onlyOne = (message) => dataOf(message) === 1;

test.each([
  ['the default limit', { isLimitDefault: true }, {}],
  ['a limit of its own, which no policy lifts', {}, { noDeliveryLimit: true }],
])('a filter is refused on a queue that counts releases towards %s', async (_, traits, options) => {
  const { url, dataIn } = await withDeadLetters(2);
  const connection = await open(url, { dialect: withSourceTraits({ ...LIMITED, ...traits }, 'q.dlq') });
  const redrive = redriveDeadLetters(connection, { queue: 'q' }, { filter: onlyOne, ...options });
  await expect(redrive).rejects.toThrow('delivery limit of 20');
  expect(await dataIn('q.dlq')).toEqual([0, 1]);
});

test.each([
  ['without a filter', {}, {}, 2],
  ['if a policy has lifted it', { isLimitDefault: true }, { filter: onlyOne, noDeliveryLimit: true }, 1],
  ['if the queue keeps what reaches it', { holdsUnroutable: true }, { filter: onlyOne }, 1],
])('a delivery limit is no obstacle %s', async (_, traits, options, moved) => {
  const { url } = await withDeadLetters(2);
  const connection = await open(url, { dialect: withSourceTraits({ ...LIMITED, ...traits }, 'q.dlq') });
  expect(await redriveDeadLetters(connection, { queue: 'q' }, { limit: 2, ...options })).toBe(moved);
});

test('a filter that a paging Artemis cuts short is reported', async () => {
  const [broker, errors] = [await startStandIn(OPENS.artemis), new Log()];
  const connection = await open(broker.url, { onError: errors.add });
  const moved = redriveDeadLetters(connection, { queue: 'q' }, { filter: onlyOne, wait: 500 });
  await broker.deliver('q.dlq', json(0));
  await broker.deliverToBrowser(json(1));
  expect([await moved, errors.items]).toMatchObject([0, [{ error: { name: 'RedriveIncompleteError' } }]]);
});

test.each([
  ['above maxMessageSize', { body: Buffer.alloc(2000) }],
  ['whose copies would exceed', { messageId: 'a', body: Buffer.alloc(950) }],
  ['whose bytes are no AMQP message', { contentType: 'application/x-amqp-message', body: Buffer.from('?') }],
])('a dead letter %s stays, and is reported', async (why, letter) => {
  const [{ url }, errors] = [await withDeadLetters(1), new Log()];
  await put(url, 'q.dlq', letter);
  const connection = await open(url, { maxMessageSize: 1000, onError: errors.add });
  expect(await redriveDeadLetters(connection, { queue: 'q' }, { limit: 2 })).toBe(1);
  expect(errors.items).toMatchObject([{ error: { message: expect.stringContaining(`"q.dlq": 1 ${why}`) } }]);
  expect(await takeAll(url, 'q.dlq')).toHaveLength(1);
});
