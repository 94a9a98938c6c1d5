import { expect, test } from '@jest/globals';
import { dataOf, json, open, startBroker } from '../../support/broker.js';

test('a link comes back with the address and options of its call, although the objects were used again', async () => {
  const broker = await startBroker();
  const connection = await open(broker.url, { errorPolicy: { delay: 1 } });
  const [address, options] = [{ queue: 'a' }, { name: 'first' }];
  const sender = await connection.openSender(address, options);
  const receiver = await connection.openReceiver(address, options);
  address.queue = 'b';
  options.name = 'second';
  broker.disconnectAll();
  await sender.send(json(1));
  expect(dataOf((await receiver.receive())!.message)).toBe(1);
  for (const link of [sender, receiver]) expect([link.address, link.remote!.name]).toEqual(['/queues/a', 'first']);
});

test.each([NaN, 1n])('a connection recovers although the delay of a rule is %s', async (delay) => {
  const broker = await startBroker();
  const errorPolicy = { delay: 1, onConnectionError: () => ({ retry: true, delay: delay as number }) };
  const sender = await (await open(broker.url, { errorPolicy })).openSender('q');
  broker.disconnectAll();
  await expect(sender.send(json(1))).resolves.toBeUndefined();
});
