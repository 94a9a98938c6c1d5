import { expect, test } from '@jest/globals';
import { connect, type Socket } from 'node:net';
import { dataOf, json, open, startBroker } from '../../support/broker.js';
import { OPENS, startStandIn } from '../../support/stand-in.js';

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

/** A broker that hangs up on the first `times` attaches to the queue `bad`. */
async function hangingUp(times: number) {
  let socket: Socket;
  const refuses = ({ target }) => void (target.address === 'bad' && times-- > 0 && socket.destroy());
  const broker = await startStandIn(OPENS.generic, { refuses });
  const createStream = ({ host, port }) => (socket = connect(port, host));
  return open(broker.url, { createStream, errorPolicy: { delay: 1 } });
}

test('a shared sender whose attach ends each connection stops once no message waits for it', async () => {
  const connection = await hangingUp(Infinity);
  const sender = connection.senderTo({ queue: 'bad' });
  await expect(sender.send(json(1), { timeout: 1 })).rejects.toThrow('not confirmed');
  expect(await sender.closed).toBeUndefined();
  await expect(connection.senderTo({ queue: 'good' }).send(json(2))).resolves.toBeUndefined();
});

test('a shared sender with a message outlasts connections that end during its attach', async () => {
  const connection = await hangingUp(5);
  await expect(connection.senderTo({ queue: 'bad' }).send(json(1))).resolves.toBeUndefined();
});
