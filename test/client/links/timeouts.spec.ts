import { expect, test } from '@jest/globals';
import { open, startBroker, startProxy } from '../../support/broker.js';
import { failureOf } from '../../support/events.js';

test('a wait with a timeout of NaN has its default limit', async () => {
  const proxy = await startProxy((await startBroker()).url);
  const connection = await open(proxy.url);
  const sender = await connection.openSender('q');
  await sender.send({ body: 1 });
  const receiver = await connection.openReceiver('q', { settleMode: 'second' });
  const delivery = (await receiver.receive())!;
  const [first, second] = [await connection.beginTransaction(), await connection.beginTransaction()];
  proxy.blackHole();
  Object.assign(connection.keeper.settings, { operationTimeout: 1, shutdownTimeout: 1 });
  const wait = { timeout: NaN };
  const waits = [receiver.drain(wait), delivery.accept(wait), connection.beginTransaction(wait), first.commit(wait)];
  for (const { message } of await Promise.all(waits.map((one) => failureOf(one)))) expect(message).toMatch(/Timed out/);
  await second.rollback(wait);
  await sender.close(wait);
  await connection.close(wait);
  expect([second.state, sender.state, connection.state]).toEqual(['rolled-back', 'closed', 'closed']);
});
