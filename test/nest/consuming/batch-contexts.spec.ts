import { expect, test } from '@jest/globals';
import { AmqpConsumer } from '../../../lib/index.js';
import { onEvent, startApp } from '../../support/app.js';
import { json, put, startBroker } from '../../support/broker.js';
import { Log } from '../../support/events.js';

test('getBatch makes its contexts once, and gives an array that may be changed', async () => {
  const [broker, seen] = [await startBroker(), new Log()];
  await put(broker.url, 'p', json(1), json(2));
  const handle = (_, context) => seen.add([context.getBatch().pop(), context.getBatch()]);
  await startApp(broker.url, [onEvent('p', handle, AmqpConsumer({ batch: { size: 2, wait: Infinity } }))]);
  const [[last, all]] = await seen.count(1);
  expect(all).toHaveLength(2);
  expect(all[1]).toBe(last);
});
