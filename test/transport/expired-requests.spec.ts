import { expect, test } from '@jest/globals';
import { AmqpRecord, RequestExpiredError, TimeoutError } from '../../lib/index.js';
import { done, onRequest, startApp, startClient } from '../support/app.js';
import { brokerUrl, takeAll, unique } from '../support/broker.js';
import { deferred, failureOf, Log } from '../support/events.js';

const impatient = (data) => new AmqpRecord(data, { timeout: 300 });

/** Times out on a request that the broker has by then. */
async function giveUpOn(url, pattern, options) {
  const client = startClient(url, options);
  await client.connect();
  const timedOut = failureOf(done(client.send(pattern, new AmqpRecord('late', { timeout: 1500 }))));
  expect(await timedOut).toBeInstanceOf(TimeoutError);
  return client;
}

test('a request that expired in its queue is accepted unrun, and is not dead-lettered', async () => {
  const [url, pattern, seen] = [await brokerUrl(), unique(), new Log()];
  const client = await giveUpOn(url, pattern, { expireRequests: true });
  const { errors, app } = await startApp(url, [onRequest(pattern, (data) => (seen.add(data), data))]);
  expect(await done(client.send(pattern, 'in time'))).toBe('in time');
  expect(await errors.count(1)).toMatchObject([{ action: 'accept', error: expect.any(RequestExpiredError) }]);
  await app.close();
  expect([seen.items, await takeAll(url, pattern), await takeAll(url, `${pattern}.dlq`)]).toEqual([
    ['in time'],
    [],
    [],
  ]);
});

test('without the option, a request runs after its timeout', async () => {
  const [url, pattern, seen] = [await brokerUrl(), unique(), new Log()];
  await giveUpOn(url, pattern, {});
  await startApp(url, [onRequest(pattern, seen.add)]);
  expect(await seen.count(1)).toEqual(['late']);
});

test('a request that expires while it waits in the service is not run', async () => {
  const [url, pattern, seen, gate] = [await brokerUrl(), unique(), new Log(), deferred()];
  const handler = onRequest(pattern, (data) => (seen.add(data), gate.promise.then(() => data)));
  const { client } = await startApp(url, [handler], { expireRequests: true, concurrency: 1, prefetch: 5 });
  const first = done(client.send(pattern, 'first'));
  await seen.count(1);
  await failureOf(done(client.send(pattern, impatient('late'))));
  const last = done(client.send(pattern, 'last'));
  gate.resolve();
  await Promise.all([first, last]);
  expect(seen.items).toEqual(['first', 'last']);
});
