import { expect, test } from '@jest/globals';
import { AmqpConsumer } from '../../../lib/index.js';
import { onEvent, startApp } from '../../support/app.js';
import { json, put, startBroker } from '../../support/broker.js';
import { Log } from '../../support/events.js';

const SHARED = { defaultAddress: { queue: 'p' } };
const parkingIn = (queue, pattern) => onEvent(pattern, () => {}, AmqpConsumer({ deadLetter: { queue } }));

test('a message that the deserializer fails on is a dead letter of its pattern', async () => {
  const broker = await startBroker();
  await put(broker.url, 'p', json(1, { subject: 'b' }));
  const options = { ...SHARED, deserializer: { deserialize: () => JSON.parse('{') } };
  const { errors, server } = await startApp(broker.url, [parkingIn('of-a', 'a'), parkingIn('of-b', 'b')], options);
  expect((await errors.count(1))[0].pattern).toBe('b');
  expect(server.stats().b).toMatchObject({ received: 1, failed: 1 });
  expect(await broker.waitForMessages('of-b')).toHaveLength(1);
});

test.each([
  ['its pattern', ['a']],
  ['all patterns of its queue', ['a', 'b']],
])('an oversized message follows the deadLetter of %s', async (_, patterns) => {
  const [broker, seen] = [await startBroker(), new Log()];
  await put(broker.url, 'p', json('x'.repeat(5000), { subject: 'a' }), json('next', { subject: 'a' }));
  const handlers = patterns.map((pattern) => onEvent(pattern, seen.add, AmqpConsumer({ deadLetter: 'broker' })));
  await startApp(broker.url, handlers, { ...SHARED, dialect: 'generic', maxMessageSize: 1000 });
  expect(await broker.waitForMessages('p.dlq')).toHaveLength(1);
  expect(await seen.count(1)).toEqual(['next']);
});

test.each([
  ['that all patterns of its queue have', 'of-a', 'of-a'],
  ["of the server if its queue's patterns differ", 'of-b', 'of-server'],
])('an unknown subject follows the deadLetter %s', async (_, second, expected) => {
  const broker = await startBroker();
  await put(broker.url, 'p', json(1, { subject: 'c' }));
  const options = { ...SHARED, deadLetter: { queue: 'of-server' } };
  await startApp(broker.url, [parkingIn('of-a', 'a'), parkingIn(second, 'b')], options);
  expect(await broker.waitForMessages(expected)).toHaveLength(1);
});
