import { deepStrictEqual as same, ok, rejects } from 'node:assert';
import { Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import type { ReadPacket } from '@nestjs/microservices';
import {
  AmqpClientProxy,
  AmqpModule,
  AmqpRecordBuilder,
  AmqpServer,
  ClosedError,
  getAmqpClientToken,
  getAmqpServerToken,
  type AmqpErrorEvent,
  type AmqpErrorHook,
  type AmqpHealth,
  type AmqpInstrumentation,
  type AmqpOptions,
  type AmqpOptionsFactory,
  type AmqpStatus,
  type PatternStats,
} from 'nestjs-amqp10';
import { createAsyncApiDocument } from 'nestjs-amqp10/asyncapi';
import { openTelemetry } from 'nestjs-amqp10/opentelemetry';
import { AmqpHealthIndicator } from 'nestjs-amqp10/terminus';
import { EmbeddedBroker } from 'nestjs-amqp10/testing';
import { firstValueFrom, lastValueFrom, mergeMap, toArray, type Observable } from 'rxjs';
import { OrdersController, OutOfStock, type Order } from './orders.controller.js';

const broker = await EmbeddedBroker.start({ users: { shop: 'secret' } });
const processed = new Set<string>();
const instrumentation: AmqpInstrumentation = {
  onSend: () => () => {},
  onProcess: ({ pattern }, run) => run().finally(() => processed.add(pattern)),
};
const options: AmqpOptions = {
  url: [`amqp://127.0.0.1:${broker.port}`],
  credentials: async () => ({ username: 'shop', password: 'secret' }),
  sasl: ['PLAIN'],
  declare: true,
  messageDefaults: { durable: true, priority: 5 },
  errorPolicy: { delay: 10, maxDelay: 100, maxRetries: 5, onLinkError: () => undefined },
  allowRedirects: false,
  properties: { team: 'shop' },
  idleTimeout: 60_000,
  connectTimeout: 30_000,
  operationTimeout: 30_000,
  sendTimeout: 30_000,
  shutdownTimeout: 5000,
  requestTimeout: 30_000,
  stallTimeout: 60_000,
  maxMessageSize: 2 ** 20,
  maxFrameSize: 2 ** 16,
  maxBufferedMessages: 100,
  maxBufferedBytes: 2 ** 22,
  trace: false,
  addresses: { ship: { queue: 'warehouse' } },
  concurrency: 8,
  prefetch: 16,
  retry: { attempts: 2 },
  deadLetter: 'auto',
  onUnrecoverable: () => process.exit(1),
};

@Injectable()
class Alerts implements AmqpErrorHook {
  readonly events: AmqpErrorEvent[] = [];

  onError(event: AmqpErrorEvent) {
    this.events.push(event);
  }
}

@Injectable()
class Settings implements AmqpOptionsFactory {
  createAmqpOptions(): AmqpOptions {
    return { ...options, instrumentation };
  }
}

@Module({
  imports: [AmqpModule.forRootAsync({ useClass: Settings, errorHooks: [Alerts] })],
  controllers: [OrdersController],
  providers: [Alerts, AmqpHealthIndicator],
})
class ShopModule {}

class AuditedClient extends AmqpClientProxy {
  readonly audit: unknown[] = [];

  override send<Result = any, Input = unknown>(pattern: unknown, data: Input): Observable<Result> {
    this.audit.push(pattern);
    return super.send(pattern, data);
  }

  protected override dispatchEvent<Result>(packet: ReadPacket): Promise<Result> {
    return super.dispatchEvent(packet);
  }
}

class StrictServer extends AmqpServer {
  override health(): AmqpHealth {
    this.logger.debug('Asked for health');
    return { ...super.health(), error: 'strict' };
  }
}

@Module({})
class EmptyModule {}

export async function useNest() {
  const app = await NestFactory.createMicroservice(ShopModule, { ...AmqpModule.microservice(), logger: false });
  await app.listen();
  const server = app.get<AmqpServer>(getAmqpServerToken());
  const outcomes: string[] = [];
  for (const id of ['plain', 'flaky', 'obsolete', 'later', 'invalid', 'missing'])
    outcomes.push(await broker.deliver('created', { id }));
  same(outcomes, [...Array(4).fill('accepted'), 'dead-lettered', 'dead-lettered']);
  ok(app.get(OrdersController).seen.includes('flaky 2'));
  ok(app.get(Alerts).events.some(({ error, action }) => error instanceof OutOfStock && action === 'dead-letter'));
  const batch = ['good', 'bad'].map((id) => broker.deliver('imported', { id }));
  same(await Promise.all(batch), ['accepted', 'dead-lettered']);
  server.pause('checked');
  same(server.health().consumers.checked.paused, true);
  server.resume('checked');
  for (const pattern of ['checked', 'uploaded', 'paid', 'refunded'])
    same(await broker.deliver(pattern, { id: pattern }), 'accepted');
  same(app.get(OrdersController).seen.at(-1), '{"id":"uploaded"}');
  const { accepted, deadLettered }: PatternStats = server.stats().created;
  same([accepted, deadLettered], [4, 2]);
  ok(processed.has('created'));
  same((await app.get(AmqpHealthIndicator).isHealthy('broker')).broker.status, 'up');
  ok('created' in createAsyncApiDocument(app, { title: 'Shop', version: '1' }).channels);

  const shared = app.get<AmqpClientProxy>(getAmqpClientToken());
  const record = new AmqpRecordBuilder<Order>().setData({ id: 'record' }).setOptions({ groupId: 'eu' }).build();
  await shared.transaction(() => void shared.emit('ship', record), { mode: 'broker' });
  same(
    broker.messages('warehouse').map(({ data }) => (data as Order).id),
    ['paid', 'refunded', 'record'],
  );

  const client = new AuditedClient({ ...options, instrumentation: openTelemetry() });
  same(await lastValueFrom(client.send<number>({ cmd: 'count' }, 3).pipe(toArray())), [1, 2, 3]);
  await rejects(lastValueFrom(client.send({ cmd: 'count' }, -1)), { message: 'Negative' });
  same(client.audit.length, 2);
  const status: AmqpStatus = await firstValueFrom(client.status);
  same([status, client.unwrap().dialect], ['connected', 'embedded']);
  const shipped = client
    .observe<Order>('ship', { prefetch: 1 })
    .pipe(mergeMap((each) => each.accept().then(() => each.data)));
  same(await firstValueFrom(shipped), { id: 'paid' });
  await app.close();
  same(await client.redriveDeadLetters('created', { limit: 1 }), 1);
  await client.close();
  await rejects(lastValueFrom(client.emit('created', null)), ClosedError);

  const strategy = new StrictServer(options);
  const bare = await NestFactory.createMicroservice(EmptyModule, { strategy, logger: false });
  await bare.listen();
  same([strategy.health().ready, strategy.health().error], [true, 'strict']);
  await bare.close();
  await broker.stop();
}
