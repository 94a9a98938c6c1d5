import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { expect, test } from '@jest/globals';
import { Controller, Get, Injectable } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ClientProxyFactory, ClientsModule, EventPattern, MessagePattern, Transport } from '@nestjs/microservices';
import { Test } from '@nestjs/testing';
import {
  AcceptOn,
  AmqpClientProxy,
  AmqpConsumer,
  AmqpModule,
  AmqpServer,
  AmqpTransactional,
  AuthenticationError,
  ConfigurationError,
  getAmqpClientToken,
  getAmqpTransportId,
  InjectAmqpClient,
  ManualSettlement,
  RejectOn,
  Retry,
} from '../../lib/index.js';
import { createApp, done, moduleOf, onEvent, onRequest, startApp } from '../support/app.js';
import { dataOf, json, put, startBroker } from '../support/broker.js';
import { later } from '../support/cleanup.js';
import { deferred, failureOf, Log } from '../support/events.js';

const quiet = { logger: false as const, abortOnError: false };

test('with @nestjs/testing, a few lines send a message and read what came of it', async () => {
  @Controller()
  class Orders {
    constructor(@InjectAmqpClient() private readonly client: any) {}
    @EventPattern('created')
    @RejectOn(RangeError)
    created(order) {
      if (order.id < 0) throw new RangeError('negative');
      this.client.emit('ship', order);
    }
  }
  const broker = await startBroker();
  const module = await Test.createTestingModule({
    imports: [AmqpModule.forRoot({ url: broker.url })],
    controllers: [Orders],
  }).compile();
  const app = module.createNestMicroservice({ strategy: module.get(AmqpServer), logger: false });
  later(() => app.close());
  await app.listen();
  expect([await broker.deliver('created', { id: 1 }), await broker.deliver('created', { id: -1 })]).toEqual([
    'accepted',
    'dead-lettered',
  ]);
  expect((await broker.waitForMessages('ship'))[0].data).toEqual({ id: 1 });
  expect(broker.deadLetters('created')).toMatchObject([
    { data: { id: -1 }, message: { applicationProperties: { 'dead-letter-description': 'negative' } } },
  ]);
});

test('without the module, and through ClientsModule; with status, on and unwrap', async () => {
  const [{ url }, events] = [await startBroker(), new Log()];
  const clients = ClientsModule.register([{ name: 'ORDERS', customClass: AmqpClientProxy, options: { url } }]);
  const strategy = new AmqpServer({ url });
  const app = await NestFactory.createMicroservice(
    moduleOf({ imports: [clients], controllers: [onRequest('1.0', (n) => n + 1)] }),
    { strategy, ...quiet },
  );
  const client = app.get<AmqpClientProxy>('ORDERS');
  for (const [name, end] of [
    ['server', app],
    ['client', client],
  ] as const) {
    end.status.subscribe((status) => events.add(`${name} ${status}`));
    for (const event of ['connect', 'disconnect'] as const) end.on(event, () => events.add(`${name} on ${event}`));
  }
  expect(() => client.unwrap()).toThrow('Not initialized');
  await app.listen();
  expect([await done(client.send('1.0', 1)), app.unwrap<any>().state, client.unwrap().state]).toEqual([
    2,
    'connected',
    'connected',
  ]);
  await app.close();
  expect(events.items).toEqual([
    'server connected',
    'server on connect',
    'client connected',
    'client on connect',
    'server disconnected',
    'server on disconnect',
    'client disconnected',
    'client on disconnect',
  ]);
  await client.connect();
  await done(client.emit('again', 1));
  await client.close();
});

test('a hybrid app serves HTTP, TCP and two named connections, and no handler runs before the init hooks are done', async () => {
  const [first, second, order, bootstrap] = [await startBroker(), await startBroker(), new Log(), deferred()];
  @Injectable()
  class Config {
    createAmqpOptions = () => ({ url: second.url });
  }
  @Controller()
  class Mixed {
    constructor(@InjectAmqpClient('second') private readonly client: any) {}
    async onApplicationBootstrap() {
      await bootstrap.promise;
      order.add('bootstrapped');
    }
    @Get()
    get() {
      return done(this.client.send('which', 1));
    }
    @EventPattern('early', getAmqpTransportId())
    early() {
      order.add('handled');
    }
    @MessagePattern('which', getAmqpTransportId('second'))
    amqp() {
      return 'second';
    }
    @MessagePattern('which', Transport.TCP)
    tcp() {
      return 'tcp';
    }
  }
  await put(first.url, 'early', json(1));
  const imports = [
    AmqpModule.forRootAsync({ useFactory: async () => ({ url: first.url }) }),
    AmqpModule.forRootAsync({ name: 'second', useClass: Config }),
  ];
  const app = await NestFactory.create(moduleOf({ imports, controllers: [Mixed] }), quiet);
  later(() => app.close());
  app.connectMicroservice({ strategy: app.get(AmqpServer) });
  app.connectMicroservice(AmqpModule.microservice('second'));
  const tcp = app.connectMicroservice({ transport: Transport.TCP, options: { host: '127.0.0.1', port: 0 } });
  await app.startAllMicroservices();
  const listening = app.listen(0, '127.0.0.1');
  await done(app.get(getAmqpClientToken()).emit('round trip', 1));
  expect(first.counts('early')).toEqual({ ready: 1, unsettled: 0, consumers: 1 });
  bootstrap.resolve();
  await listening;
  const tcpClient = ClientProxyFactory.create({
    transport: Transport.TCP,
    options: { host: '127.0.0.1', port: tcp.unwrap<any>().address().port },
  });
  later(() => tcpClient.close());
  expect([
    await order.count(2),
    await (await fetch(await app.getUrl())).text(),
    await done(tcpClient.send('which', 1)),
  ]).toEqual([['bootstrapped', 'handled'], 'second', 'tcp']);
  expect([first.queues.includes('which'), second.queues.includes('early')]).toEqual([false, false]);
});

test('in a hybrid app handlers finish before any provider is destroyed, and a destroy hook can still emit', async () => {
  const [broker, order, gate] = [await startBroker(), new Log(), deferred()];
  @Injectable()
  class Database {
    constructor(@InjectAmqpClient() private readonly client: any) {}
    onModuleDestroy() {
      order.add('destroyed');
      this.client.emit('goodbye', 1);
    }
  }
  const handler = onEvent('p', () => (order.add('started'), gate.promise.then(() => order.add('finished'))));
  const app = await NestFactory.create(
    moduleOf({ imports: [AmqpModule.forRoot({ url: broker.url })], providers: [Database], controllers: [handler] }),
    quiet,
  );
  app.connectMicroservice(AmqpModule.microservice());
  await app.startAllMicroservices();
  await app.init();
  const fate = broker.deliver('p', 1);
  await order.count(1);
  const closing = app.close();
  await put(broker.url, 'p', json('too late'));
  gate.resolve();
  await closing;
  expect([order.items, await fate, broker.counts('p')!.ready, broker.messages('goodbye').length]).toEqual([
    ['started', 'finished', 'destroyed'],
    'accepted',
    1,
    1,
  ]);
});

test.each(['SIGTERM', 'close'])('after %s a process finishes its handler and exits by itself', async (how) => {
  const broker = await startBroker();
  const child = spawn(process.execPath, ['test/support/service-process.mjs', broker.url], {
    stdio: ['ignore', 'inherit', 'inherit'],
  });
  later(() => child.kill('SIGKILL'));
  const exit = once(child, 'exit');
  const fate = broker.deliver('work', how, {}, { timeout: 20_000 });
  await broker.waitForMessages('started', 1, { timeout: 20_000 });
  if (how === 'SIGTERM') child.kill('SIGTERM');
  expect([await exit, await fate, dataOf(broker.messages('finished')[0].message)]).toEqual([
    how === 'close' ? [0, null] : [null, 'SIGTERM'],
    'accepted',
    how,
  ]);
});

test('start-up logs a line for each handler', async () => {
  const handlers = [onEvent('a', () => {}, AmqpConsumer({ concurrency: 3 })), onRequest('b', () => {})];
  const { lines } = await startApp((await startBroker()).url, handlers, {
    addresses: { a: { topic: 't', subscription: 's' } },
  });
  expect(lines.items.filter((line) => line.includes('Mapped'))).toEqual([
    'log: Mapped {"a", EVENT} to topic "t", subscription "s" (concurrency 3)',
    'log: Mapped {"b", REQUEST} to queue "b" (concurrency 32)',
  ]);
});

const idle = () => {};
test.each([
  [[onRequest('p', idle), onRequest('p', idle)], 'a @MessagePattern must be the only handler'],
  [
    [onEvent('p', idle, AcceptOn(RangeError), RejectOn(RangeError))],
    'TestController.handle ("p") cannot run: @AcceptOn and @RejectOn both match RangeError',
  ],
  [[onEvent('p', idle, ManualSettlement(), AmqpTransactional())], '@ManualSettlement cannot'],
  [[onEvent('p', idle, Retry(), Retry())], '@Retry twice'],
  [[onRequest('p', idle, AmqpConsumer({ batch: { size: 2 } }))], 'needs @EventPattern'],
  [[onEvent('p', idle, AmqpConsumer({ batch: { size: 9 }, prefetch: 2 }))], 'less than its batch size'],
  [[1, 2].map((concurrency) => onEvent('p', idle, AmqpConsumer({ concurrency }))), 'disagree on concurrency'],
])('a handler that can never run fails the start (%#)', async (handlers, cause) => {
  await expect(startApp((await startBroker()).url, handlers)).rejects.toThrow(cause);
});

test('wrong options are refused by name', async () => {
  const url = 'amqp://127.0.0.1';
  expect(() => new AmqpServer({ url, prefetchCount: 1 } as any)).toThrow('Did you mean "prefetch"?');
  expect(() => new AmqpServer({ url, concurrency: 0 })).toThrow(
    'options.concurrency must be a whole number of at least 1',
  );
  expect(() => new AmqpClientProxy({ url, addresses: { a: { queue: 'q', topic: 't' } } })).toThrow(
    'options.addresses["a"] must be',
  );
  expect(() => Retry({ attempts: 0 })).toThrow('@Retry.attempts must be');
  expect(() => RejectOn(undefined as any)).toThrow(ConfigurationError);
  await expect(createApp(url, [], {}, { imports: [AmqpModule.forRoot({ url })] })).rejects.toThrow('imported twice');
});

test('a refused login fails listen, and leaves nothing open', async () => {
  const broker = await startBroker({ users: { u: 'right' } });
  const { app, server } = await createApp(broker.url.replace('//', '//u:wrong@'), [onEvent('p', idle)]);
  expect(await failureOf(app.listen())).toBeInstanceOf(AuthenticationError);
  expect(server.health()).toMatchObject({ ready: false, connection: 'failed' });
});
