import { expect, test } from '@jest/globals';
import { z } from 'zod';
import { defineEvent, defineRequest } from '../../lib/index.js';
import { done, onContract, startApp } from '../support/app.js';
import { brokerUrl, dataOf, dialectUnderTest, json, put, take, unique } from '../support/broker.js';
import { Log } from '../support/events.js';

test('an event that breaks its contract is dead-lettered whole, and the next one runs', async () => {
  const [url, pattern, seen] = [await brokerUrl(), unique(), new Log()];
  await put(url, pattern, json({ id: 1 }), json({ id: 'a' }));
  await startApp(url, [onContract(defineEvent(pattern, z.object({ id: z.string() })), seen.add)], {
    deadLetter: { queue: `${pattern}.dead` },
  });
  expect([await seen.count(1), (await take(url, `${pattern}.dead`)).map(dataOf)]).toEqual([[{ id: 'a' }], [{ id: 1 }]]);
});

test('a request under a contract is answered, in an envelope where the broker has one', async () => {
  const [url, queue] = [await brokerUrl(), unique()];
  const Add = defineRequest(queue, Number, Number);
  const envelope = (await dialectUnderTest()) === 'rabbitmq' ? 'nest-rmq' : undefined;
  const { client } = await startApp(url, [onContract(Add, (n) => n + 1)], { defaultAddress: { queue, envelope } });
  expect(await done(client.send(Add, 1))).toBe(2);
});
