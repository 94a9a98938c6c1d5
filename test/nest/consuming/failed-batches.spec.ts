import { expect, jest, test } from '@jest/globals';
import { BadRequestException } from '@nestjs/common';
import { AmqpConsumer, MessageModified, MessageReleased, Retry } from '../../../lib/index.js';
import { onEvent, startApp } from '../../support/app.js';
import { json, put, startBroker } from '../../support/broker.js';
import { Log } from '../../support/events.js';

/** Fails each batch of three that has the number 2 in it, and gives the dead letters. */
async function deadLettersAfter(error) {
  const broker = await startBroker();
  await put(broker.url, 'p', json(1), json(3), json(2));
  function handle(numbers) {
    if (numbers.includes(2)) throw error;
  }
  await startApp(broker.url, [onEvent('p', handle, AmqpConsumer({ batch: { size: 3, wait: Infinity } }))]);
  return (await broker.waitForMessages('p.dlq', 1)).map(({ data }) => data);
}

test('a message that is undeliverable here takes no other of its batch with it', async () => {
  expect(await deadLettersAfter(new MessageModified({ undeliverableHere: true }))).toEqual([2]);
});

test('the problems of an invalid batch are not gone through for each of its messages', async () => {
  const toJSON = jest.fn(() => 'must not be 2');
  expect(await deadLettersAfter(new BadRequestException([{ toJSON }]))).toEqual([2]);
  // Once for the reason, and once for each of the two attempts that fail.
  expect(toJSON.mock.calls.length).toBeLessThanOrEqual(3);
});

test.each([MessageReleased, MessageModified])('%p gives back only the message that fails alone', async (Outcome) => {
  const [broker, batches] = [await startBroker(), new Log<number[]>()];
  await put(broker.url, 'p', json(1), json(2), json(3));
  function handle(numbers) {
    batches.add(numbers);
    if (numbers.includes(2)) throw new Outcome();
  }
  await startApp(broker.url, [onEvent('p', handle, AmqpConsumer({ batch: { size: 3, wait: Infinity } }))]);
  expect(await batches.count(4)).toEqual([[1, 2, 3], [1], [2], [3]]);
});

test('the messages of a batch run alone, and on the same attempt, before any waits in the broker', async () => {
  const [broker, runs] = [await startBroker(), new Log<string>()];
  await put(broker.url, 'p', json(1), json(2));
  function handle(numbers, context) {
    runs.add(`${numbers} at ${context.getAttempt()}`);
    if (numbers.includes(1)) throw new Error('no');
  }
  const batched = AmqpConsumer({ batch: { size: 2, wait: Infinity } });
  await startApp(broker.url, [onEvent('p', handle, batched, Retry({ delay: 600_000 }))]);
  expect(await runs.count(3)).toEqual(['1,2 at 1', '1 at 1', '2 at 1']);
});
