import { inspect } from 'node:util';
import { expect, test } from '@jest/globals';
import {
  Catch,
  Controller,
  Inject,
  Injectable,
  Scope,
  UseFilters,
  UseGuards,
  UseInterceptors,
  UsePipes,
  ValidationPipe,
} from '@nestjs/common';
import { APP_FILTER } from '@nestjs/core';
import { CONTEXT, EventPattern, MessagePattern, Payload, RpcException } from '@nestjs/microservices';
import { IsInt } from 'class-validator';
import { EMPTY, map, of, throwError } from 'rxjs';
import { AmqpRecord, RejectOn, Retry } from '../../lib/index.js';
import { all, createApp, done, onEvent, onRequest, startApp } from '../support/app.js';
import { dataOf, startBroker } from '../support/broker.js';
import { failureOf, Log } from '../support/events.js';

class Special extends Error {}
const fail = (error: unknown) => () => Promise.reject(error);

test('guards, pipes and interceptors run, and an intercepted value is one reply', async () => {
  class Dto {
    @IsInt() n!: number;
  }
  @Controller()
  class Orders {
    @MessagePattern('double')
    @UseGuards({ canActivate: (context) => context.switchToRpc().getData().n !== 13 })
    @UsePipes(new ValidationPipe())
    @UseInterceptors({ intercept: (_, next) => next.handle().pipe(map((n) => n * 2)) })
    double(@Payload() { n }: Dto) {
      return n;
    }
  }
  const broker = await startBroker();
  const { client, lines } = await startApp(broker.url, [Orders], { errorHooks: [] });
  expect(await all(client.send('double', { n: 2 }))).toEqual([4]);
  expect(broker.messages(broker.queues.find((name) => name.startsWith('temporary'))!)).toHaveLength(1);
  expect(await failureOf(done(client.send('double', { n: 13 })))).toEqual({
    status: 'error',
    message: 'Forbidden resource',
  });
  expect(await failureOf(done(client.send('double', { n: 'x' })))).toMatchObject({
    status: 'error',
    statusCode: 400,
    message: ['n must be an integer number'],
  });
  expect(lines.items.filter((line) => !line.startsWith('log'))).toEqual([]);
});

test("local and global filters run, and settlement still sees a guard's or handler's original error", async () => {
  const caught: string[] = [];
  @Catch(Special)
  class Local {
    catch = () => (caught.push('local'), EMPTY);
  }
  @Catch()
  class Global {
    catch = () => (caught.push('global'), throwError(() => new RpcException('mapped')));
  }
  const [special, other] = [new Special(), new RangeError()];
  const handlers = [
    onEvent('swallowed', fail(special), UseFilters(new Local()), RejectOn(Special)),
    onEvent('guarded', () => {}, UseGuards({ canActivate: fail(other) }), RejectOn(RangeError)),
    onEvent(
      'intercepted',
      fail(special),
      UseInterceptors({ intercept: (_, next) => next.handle() }),
      RejectOn(Special),
    ),
  ];
  const broker = await startBroker();
  const { errors } = await startApp(
    broker.url,
    handlers,
    {},
    { providers: [{ provide: APP_FILTER, useClass: Global }] },
  );
  for (const pattern of ['swallowed', 'guarded', 'intercepted'])
    expect(await broker.deliver(pattern, 1)).toBe('dead-lettered');
  expect([caught, (await errors.count(3)).map(({ error }) => error)]).toEqual([
    ['local', 'global', 'global'],
    [special, other, special],
  ]);
});

test("what a filter returns or throws is the caller's answer", async () => {
  const filter = (result) => UseFilters({ catch: () => result });
  const handlers = [
    onRequest('value', fail(new Error()), filter(of('fallback'))),
    onRequest('error', fail(new Error()), filter(throwError(() => ({ mine: true })))),
  ];
  const { client } = await startApp((await startBroker()).url, handlers);
  expect([await all(client.send('value', 1)), await failureOf(done(client.send('error', 1)))]).toEqual([
    ['fallback'],
    { mine: true },
  ]);
});

test('request scope gives each message one instance, shared by its handlers', async () => {
  const seen = new Log();
  @Injectable({ scope: Scope.REQUEST })
  class PerMessage {
    constructor(@Inject(CONTEXT) readonly request: any) {}
  }
  @Controller()
  class Orders {
    constructor(private readonly scoped: PerMessage) {}
    @EventPattern('e')
    first() {
      seen.add(this.scoped);
    }
    @EventPattern('e')
    @RejectOn(Special)
    second(data) {
      seen.add(this.scoped);
      if (data === 'b') throw new Special();
    }
  }
  const broker = await startBroker();
  await startApp(broker.url, [Orders], {}, { providers: [PerMessage] });
  expect([await broker.deliver('e', 'a'), await broker.deliver('e', 'b')]).toEqual(['accepted', 'dead-lettered']);
  expect([seen.items.map(({ request }) => request.data), new Set(seen.items).size]).toEqual([['a', 'a', 'b', 'b'], 2]);
});

test('a serializer and an asynchronous deserializer see both directions, in order', async () => {
  const serializer = { serialize: (packet) => Buffer.from(JSON.stringify(packet)).reverse() };
  const deserializer = { deserialize: async (bytes) => JSON.parse(String(Buffer.from(bytes).reverse())) };
  const broker = await startBroker();
  const { client } = await startApp(
    broker.url,
    [onRequest('p', (n) => (n ? of(n, n + 1) : throwError(() => new RpcException('no'))))],
    { serializer, deserializer },
  );
  expect(await all(client.send('p', 1))).toEqual([1, 2]);
  expect(await failureOf(done(client.send('p', 0)))).toEqual({ status: 'error', message: 'no' });
  expect(String(broker.messages('p')[0].message.body)).toMatch(/^}.*"nrettap"{$/);
});

test('a serializer may return a changed packet or a record, and a deserializer may read a foreign payload', async () => {
  const [broker, seen] = [await startBroker(), new Log()];
  const serialize = (packet) =>
    packet.data === 'record' ? new AmqpRecord('bare', { groupId: 'g' }) : { ...packet, data: 'changed' };
  const { client } = await startApp(broker.url, [onEvent('p', seen.add)], { serializer: { serialize } });
  for (const data of ['packet', 'record']) await done(client.emit('p', data));
  expect([
    await seen.count(2),
    broker.messages('p')[1].message.groupId,
    dataOf(broker.messages('p')[1].message),
  ]).toEqual([['changed', 'bare'], 'g', 'bare']);

  const deserialize = ({ type, detail }, { message }) => ({ pattern: type, data: [detail, message.groupId] });
  await startApp(broker.url, [onEvent('a', () => {}), onEvent('b', seen.add)], {
    defaultAddress: { queue: 'bus' },
    deserializer: { deserialize } as any,
  });
  await broker.deliver('bus', { type: 'b', detail: 1 }, { groupId: 'g' });
  expect(seen.items[2]).toEqual([1, 'g']);
});

test("Nest's processing and dispatch hooks run around each attempt", async () => {
  const [broker, calls] = [await startBroker(), new Log()];
  const { app, server, client } = await createApp(broker.url, [
    onEvent(
      'p',
      (_, context) => (calls.add(context.getMessage().applicationProperties), Promise.reject(new Error())),
      Retry({ attempts: 1 }),
    ),
  ]);
  server.setOnProcessingStartHook((_, context: any, next) => (calls.add(`start ${context.getPattern()}`), next()));
  server.setOnProcessingEndHook(() => calls.add('end'));
  client.setOnDispatchHook((packet) => void (packet.metadata = { trace: 't' }));
  await app.listen();
  client.emit('p', 1);
  expect(await calls.count(3)).toEqual(['start p', { trace: 't' }, 'end']);
});

test('a context can be logged and serialized', async () => {
  const [broker, seen] = [await startBroker(), new Log()];
  await startApp(broker.url, [
    onEvent('p', (_, context) => seen.add([JSON.stringify(context), inspect(context, { depth: 9 })])),
  ]);
  await broker.deliver('p', 1);
  expect(seen.items).toEqual([['{"args":["p"]}', "AmqpContext { args: [ 'p' ] }"]]);
});
