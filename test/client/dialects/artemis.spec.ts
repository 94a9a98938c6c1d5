// What Artemis 2.44.0 was seen to do. It accepts and drops a message whose routing type no queue of its address has.
import { expect, test } from '@jest/globals';
import { buffer } from 'node:stream/consumers';
import { AmqpConsumer, MessageRejected, Retry } from '../../../lib/index.js';
import { done, onEvent, startApp, startClient } from '../../support/app.js';
import { json } from '../../support/broker.js';
import { failureOf, Log } from '../../support/events.js';
import { OPENS, startStandIn } from '../../support/stand-in.js';

const rejecting = (pattern) => onEvent(pattern, () => Promise.reject(new MessageRejected('no')));

test.each([
  ['a raw address', { addresses: { e: 'q' } }, 'q', 'q.dlq'],
  ['a raw address::queue', { addresses: { e: 'a::q' } }, 'a::q', 'q.dlq'],
  ['address::queue', { addresses: { e: { queue: 'a::q' } } }, 'a::q', 'q.dlq'],
  ['a wildcard subscription', { addresses: { e: { topic: 't.#', subscription: 's' } } }, 't.#', 't.~23.s.dlq'],
  ['a queue with a raw deadLetter', { deadLetter: 'parked' }, 'e', 'parked'],
])('a dead letter of %s goes to a queue', async (_, options, source, address) => {
  const broker = await startStandIn(OPENS.artemis);
  await startApp(broker.url, [rejecting('e')], options);
  await broker.deliver(source, json(1));
  expect(await broker.messages.count(1)).toMatchObject([{ address, capabilities: ['queue'] }]);
});

test('a send to address::queue leaves the routing type to the address', async () => {
  const broker = await startStandIn(OPENS.artemis);
  await done(startClient(broker.url, { addresses: { e: { queue: 'a::q' } } }).emit('e', 1));
  expect(broker.messages.items).toMatchObject([{ address: 'a::q', capabilities: undefined }]);
});

test('a redrive reaches the one subscription, without the duplicate id or the routing type', async () => {
  const broker = await startStandIn(OPENS.artemis);
  const moved = startClient(broker.url).redriveDeadLetters({ topic: 't', subscription: 's' }, { limit: 1 });
  const past = { applicationProperties: { _AMQ_DUPL_ID: 'a' }, messageAnnotations: { 'x-opt-routing-type': 1 } };
  await broker.deliver('t.s.dlq', json(1, past));
  await moved;
  const [{ address, capabilities, message }] = broker.messages.items;
  expect([address, capabilities, message.applicationProperties]).toEqual(['t::t.s:global', undefined, undefined]);
  expect(Object.keys(message.messageAnnotations)).toEqual(['x-opt-redrive']);
});

test('a redrive to a raw multicast address is refused, as it would reach every subscription or none', async () => {
  const refusal = { condition: 'amqp:illegal-state', description: 'Address t is not configured for queue support' };
  const broker = await startStandIn(OPENS.artemis, { refuses: ({ source }) => source.address === 't' && refusal });
  expect((await failureOf(startClient(broker.url).redriveDeadLetters({ address: 't' }))).message).toContain(
    'option to',
  );
});

test('a large message, whose deliveries it does not count, gets its attempts and then comes again to be copied', async () => {
  const [broker, attempts] = [await startStandIn(OPENS.artemis), new Log()];
  const handle = async (body, context) => {
    attempts.add(context.getAttempt());
    throw new Error(String(await buffer(body)));
  };
  await startApp(broker.url, [onEvent('q', handle, AmqpConsumer({ stream: true }), Retry({ attempts: 2 }))]);
  for (const count of [1, 2, 3]) {
    await broker.deliver('q', { messageId: 'm', body: Buffer.from('whole') });
    await broker.outcomes.count(count);
  }
  expect([attempts.items, broker.outcomes.items.map(({ kind }) => kind)]).toEqual([
    [1, 2],
    ['modified', 'released', 'accepted'],
  ]);
  expect(broker.messages.items).toMatchObject([
    {
      address: 'q.dlq',
      message: { body: Buffer.from('whole'), applicationProperties: { 'dead-letter-description': 'whole' } },
    },
  ]);
});

test('a streamed message without an id is held, so that no other is dead-lettered in its place', async () => {
  const broker = await startStandIn(OPENS.artemis);
  const handle = (body) => buffer(body).then(() => Promise.reject(new MessageRejected()));
  const { errors } = await startApp(broker.url, [onEvent('q', handle, AmqpConsumer({ stream: true }))]);
  await broker.deliver('q', { body: Buffer.from('x') });
  expect((await errors.find(({ action }) => action === 'hold')).error).toHaveProperty(
    'message',
    expect.stringContaining('message id'),
  );
  expect(broker.outcomes.items).toEqual([]);
});

test("a redrive reads a raw from as it is, where 0.1.0 left a wildcard subscription's dead letters", async () => {
  const broker = await startStandIn(OPENS.artemis);
  const options = { from: 't.#.s.dlq', limit: 1 };
  const moved = startClient(broker.url).redriveDeadLetters({ topic: 't.#', subscription: 's' }, options);
  await broker.deliver('t.#.s.dlq', json(1));
  expect(await moved).toBe(1);
});

test('a dead letter names its subscription, though the link has only the topic', async () => {
  const broker = await startStandIn(OPENS.artemis);
  await startApp(broker.url, [rejecting('e')], { addresses: { e: { topic: 't', subscription: 's' } } });
  await broker.deliver('t', json(1));
  const [{ message }] = await broker.messages.count(1);
  expect(message.applicationProperties['dead-letter-source']).toBe('/topics/t/subscriptions/s');
});

test('a streamed message is not dead-lettered in the place of another with its id', async () => {
  const broker = await startStandIn(OPENS.artemis);
  const handle = async (body) => {
    if (String(await buffer(body)) === 'bad') throw new MessageRejected();
  };
  await startApp(broker.url, [onEvent('q', handle, AmqpConsumer({ stream: true }))]);
  for (const [index, text] of ['bad', 'good', 'bad'].entries()) {
    await broker.deliver('q', { messageId: 'm', correlationId: text, body: Buffer.from(text) });
    await broker.outcomes.count(index + 1);
  }
  expect(broker.messages.items.map(({ message }) => String(message.body))).toEqual(['bad']);
});
