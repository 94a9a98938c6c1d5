import { expect, test } from '@jest/globals';
import { ConfigurationError, redriveDeadLetters } from '../../lib/client/index.js';
import { json, open, put, startBroker } from '../support/broker.js';
import { range } from '../support/events.js';

async function deadLetters(count, options = {}) {
  const broker = await startBroker();
  await put(broker.url, 'p.dlq', ...range(count).map((n) => json(n)));
  return { broker, connection: await open(broker.url, options) };
}

test('a redrive moves more messages than the send buffer holds', async () => {
  const { connection } = await deadLetters(50, { maxBufferedMessages: 2 });
  expect(await redriveDeadLetters(connection, { queue: 'p' }, { limit: 50 })).toBe(50);
});

test('a redrive refuses a filter that is async, and moves nothing', async () => {
  const { broker, connection } = await deadLetters(3);
  const filter: any = () => Promise.resolve(false);
  await expect(redriveDeadLetters(connection, { queue: 'p' }, { filter })).rejects.toThrow(ConfigurationError);
  expect(broker.messages('p')).toEqual([]);
});

test('a redrive gives its copies no message defaults', async () => {
  const { broker, connection } = await deadLetters(1, { messageDefaults: { ttl: 60_000, contentEncoding: 'gzip' } });
  await redriveDeadLetters(connection, { queue: 'p' }, { limit: 1 });
  const { ttl, contentEncoding, durable } = broker.messages('p')[0].message;
  expect({ ttl, contentEncoding, durable }).toEqual({ durable: true });
});
