import { expect, test } from '@jest/globals';
import { NestFactory } from '@nestjs/core';
import { ClientProxyFactory, RpcException, Transport } from '@nestjs/microservices';
import { from } from 'rxjs';
import { all, done, moduleOf, onEvent, onRequest, startApp, startClient } from '../support/app.js';
import { brokerUrl, manageQueue, unique } from '../support/broker.js';
import { later } from '../support/cleanup.js';
import { failureOf, Log, range } from '../support/events.js';

const url = await brokerUrl();

function setUp() {
  const [queue, seen] = [unique('cats'), new Log()];
  const count = (n) => (n < 0 ? Promise.reject(new RpcException('negative')) : from(range(n)));
  const check = async (client) => {
    await done(client.emit('born', { name: 'Zoë' }));
    expect(await seen.count(1)).toEqual([{ name: 'Zoë' }]);
    expect(await Promise.all([1, 3, 0].map((n) => all(client.send({ role: 'cats', cmd: 'count' }, n))))).toEqual([
      [0],
      [0, 1, 2],
      [],
    ]);
    expect(await failureOf(done(client.send({ role: 'cats', cmd: 'count' }, -1)))).toEqual({
      status: 'error',
      message: 'negative',
    });
  };
  return {
    check,
    handlers: [onEvent('born', seen.add), onRequest({ cmd: 'count', role: 'cats' }, count)],
    ours: { defaultAddress: { queue, envelope: 'nest-rmq' as const } },
    theirs: { urls: [url], queue, queueOptions: { durable: true } },
  };
}

test('our client talks to a service on Transport.RMQ', async () => {
  const { handlers, ours, theirs, check } = setUp();
  const app = await NestFactory.createMicroservice(moduleOf({ controllers: handlers }), {
    transport: Transport.RMQ,
    options: theirs,
    logger: false,
  });
  later(() => app.close());
  await app.listen();
  await check(startClient(url, ours));
});

test('a client on Transport.RMQ, with a named reply queue, talks to our service on a queue that we declared', async () => {
  const { handlers, ours, theirs, check } = setUp();
  await startApp(url, handlers, ours);
  const replyQueue = unique('replies');
  await manageQueue(url, 'PUT', replyQueue, { durable: true });
  const client = ClientProxyFactory.create({ transport: Transport.RMQ, options: { ...theirs, replyQueue } });
  later(() => client.close());
  await check(client);
});
