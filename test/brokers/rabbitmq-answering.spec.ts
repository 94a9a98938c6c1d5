// Behind a binding, an event handler answers only what was sent to its queue. A copy must not change which that is.
import { expect, test } from '@jest/globals';
import { AmqpRecord, MessageRejected, Retry } from '../../lib/index.js';
import { done, onEvent, startApp } from '../support/app.js';
import { brokerUrl, json, open, takeAll, unique } from '../support/broker.js';
import { Log } from '../support/events.js';

const url = await brokerUrl();
const IN_BROKER = Retry({ attempts: 2, delay: 200, inBrokerFrom: 100 });

/** An event handler on a bound queue, which fails once in the given way. */
async function listen(failure, options = {}) {
  const [queue, runs] = [unique(), new Log()];
  const handle = (data) => (runs.add(data), runs.items.length === 1 ? Promise.reject(failure) : 'answer');
  const addresses = { [queue]: { queue, bindings: [{ exchange: 'amq.topic', key: queue }] } };
  return { queue, runs, ...(await startApp(url, [onEvent(queue, handle, IN_BROKER)], { addresses, ...options })) };
}

test.each([
  ['a redrive', new MessageRejected(), {}],
  ['a redrive from where the broker put it', new MessageRejected(), { deadLetter: 'broker' }],
  ['a retry in the broker', new Error('down'), {}],
])("after %s, another service's expired request is handled and not answered", async (_, failure, options) => {
  const { queue, runs, client, app } = await listen(failure, options);
  const [replies, connection] = [unique(), await open(url)];
  const { address: replyTo } = await connection.openSender({ queue: replies });
  const fields = { subject: queue, replyTo, applicationProperties: { 'request-expires-at': 1 } };
  await (await connection.openSender({ topic: queue })).send(json(1, fields));
  if (failure instanceof MessageRejected) await client.redriveDeadLetters(queue, { limit: 1, wait: 10_000 });
  await runs.count(2);
  await app.close();
  expect(await takeAll(url, replies)).toEqual([]);
});

test.each([{}, { delay: 200 }])(
  'a request to the queue with %j is answered after a retry in the broker',
  async (options) => {
    const { queue, client } = await listen(new Error('down'));
    expect(await done(client.send(queue, new AmqpRecord(1, { ...options, timeout: 5000 })))).toBe('answer');
  },
);
