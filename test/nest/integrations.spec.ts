import { Parser } from '@asyncapi/parser';
import { expect, test } from '@jest/globals';
import { Controller } from '@nestjs/common';
import { Ctx, EventPattern, MessagePattern, Payload } from '@nestjs/microservices';
import { HealthCheckService, TerminusModule } from '@nestjs/terminus';
import { SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { NodeTracerProvider } from '@opentelemetry/sdk-trace-node';
import { Type } from 'class-transformer';
import { IsInt, IsOptional, IsString, Min, ValidateNested } from 'class-validator';
import { AmqpConsumer, getAmqpTransportId } from '../../lib/index.js';
import { createAsyncApiDocument } from '../../lib/nest/asyncapi/index.js';
import { openTelemetry } from '../../lib/nest/opentelemetry/index.js';
import { AmqpHealthIndicator } from '../../lib/nest/terminus/index.js';
import { createApp, done, onEvent, onRequest, startApp } from '../support/app.js';
import { json, put, startBroker } from '../support/broker.js';
import { failureOf, Log } from '../support/events.js';
import { Reader, recordSpans } from '../support/opentelemetry.js';

async function withHealth(url, handlers, options = {}) {
  const app = await createApp(url, handlers, options, { imports: [TerminusModule], providers: [AmqpHealthIndicator] });
  return {
    ...app,
    check: () => app.app.get(HealthCheckService).check([() => app.app.get(AmqpHealthIndicator).isHealthy()]),
  };
}

test('terminus is unready while a consumer is detached, and names it', async () => {
  const broker = await startBroker();
  for (const queue of 'ab') await put(broker.url, queue);
  const { app, check, errors, server } = await withHealth(
    broker.url,
    [onEvent('a', () => {}), onEvent('b', () => {})],
    { declare: false },
  );
  await app.listen();
  expect((await check()).info).toEqual({ amqp: { status: 'up', connection: 'connected' } });
  broker.deleteQueue('b');
  await errors.count(1);
  expect((await failureOf(check())).getResponse().error).toMatchObject({
    amqp: { status: 'down', detached: ['b'], message: expect.stringContaining('queue "b"') },
  });
  await put(broker.url, 'b');
  await broker.deliver('b', 1);
  expect([(await check()).status, server.stats().b.accepted, server.stats().a.received]).toEqual(['ok', 1, 0]);
});

test('an application that only emits is ready once it can connect', async () => {
  const { check, app } = await withHealth((await startBroker()).url, []);
  await app.init();
  expect((await check()).status).toBe('ok');
});

const spans = recordSpans();

test('a metric shows that a breaker is open', async () => {
  const [broker, reader, changes] = [await startBroker(), new Reader(), new Log()];
  const tracerProvider = new NodeTracerProvider();
  await startApp(broker.url, [onEvent('p', () => JSON.parse('{'))], {
    breaker: { failures: 1, wait: 1 },
    errorHooks: [{ onBreaker: changes.add }],
    instrumentation: openTelemetry({ tracerProvider, meterProvider: new MeterProvider({ readers: [reader] }) }),
  });
  await put(broker.url, 'p', json(1));
  await changes.count(3);
  const { metrics } = (await reader.collect()).resourceMetrics.scopeMetrics[0];
  expect(metrics.find(({ descriptor }) => descriptor.name === 'nestjs_amqp10.breaker.open')!.dataPoints).toMatchObject([
    { value: 1, attributes: { 'nestjs_amqp10.pattern': 'p' } },
  ]);
});

test('one trace runs through emit, handler, nested emit, request and reply, with metrics', async () => {
  const [broker, reader] = [await startBroker(), new Reader()];
  const handlers = [
    onEvent('first', () => done(client.emit('second', 1))),
    onEvent('second', () => done(client.send('third', 1)).catch(() => {})),
    onRequest('third', () => Promise.reject(new RangeError('no'))),
  ];
  const { client } = await startApp(broker.url, handlers, {
    instrumentation: openTelemetry({ meterProvider: new MeterProvider({ readers: [reader] }) }),
  });
  trace.getTracer('test').startActiveSpan('root', (span) => (client.emit('first', 1), span.end()));
  const byName = Object.fromEntries((await spans.count(8)).map((span) => [span.name, span]));
  const chain = [
    'root',
    'send first',
    'process first',
    'send second',
    'process second',
    'send third',
    'process third',
    'send',
  ];
  expect(chain.slice(1).map((name) => byName[name].parentSpanContext?.spanId)).toEqual(
    chain.slice(0, -1).map((name) => byName[name].spanContext().spanId),
  );
  expect(new Set(spans.items.map((span) => span.spanContext().traceId)).size).toBe(1);
  expect(byName['send first']).toMatchObject({
    kind: SpanKind.PRODUCER,
    attributes: {
      'messaging.operation.type': 'send',
      'messaging.destination.name': 'first',
      'messaging.message.id': broker.messages('first')[0].message.messageId,
    },
  });
  expect(byName['process third']).toMatchObject({
    kind: SpanKind.CONSUMER,
    status: { code: SpanStatusCode.ERROR },
    attributes: { 'error.type': 'RangeError' },
  });
  expect(broker.messages('first')[0].message.applicationProperties!.traceparent).toMatch(
    /^00-[\da-f]{32}-[\da-f]{16}-01$/,
  );
  const { metrics } = (await reader.collect()).resourceMetrics.scopeMetrics[0];
  const totals = metrics.map(({ descriptor, dataPoints }) => [
    descriptor.name,
    (dataPoints as any[]).reduce((sum, { value }) => sum + (value.count ?? value), 0),
  ]);
  expect(Object.fromEntries(totals)).toEqual({
    'messaging.client.sent.messages': 4,
    'messaging.client.operation.duration': 4,
    'messaging.client.consumed.messages': 3,
    'messaging.process.duration': 3,
  });
});

test("a batch's span starts a trace, and links to each of its messages", async () => {
  const broker = await startBroker();
  await put(
    broker.url,
    'p',
    ...['a', 'b'].map((digit) =>
      json(1, { applicationProperties: { traceparent: `00-${digit.repeat(32)}-${digit.repeat(16)}-01` } }),
    ),
  );
  await startApp(broker.url, [onEvent('p', () => {}, AmqpConsumer({ batch: { size: 2 } }))], {
    instrumentation: openTelemetry(),
  });
  const span = await spans.find(({ name }) => name === 'process p');
  expect([
    span.parentSpanContext,
    span.links.map(({ context }) => context.traceId[0]),
    span.attributes['messaging.batch.message_count'],
  ]).toEqual([undefined, ['a', 'b'], 2]);
});

test('the AsyncAPI document is valid, and has the handlers, their addresses and their DTOs', async () => {
  class LineDto {
    @IsInt() @Min(1) quantity!: number;
  }
  class OrderDto {
    @IsString() @IsOptional() note?: string;
    @ValidateNested({ each: true }) @Type(() => LineDto) lines!: LineDto[];
  }
  @Controller()
  class Orders {
    @EventPattern(['created', 'a/b#c'])
    created(@Ctx() context: any, @Payload() order: OrderDto) {
      return [context, order];
    }
    @MessagePattern({ cmd: 'total' })
    total(order: OrderDto): number {
      return order.lines.length;
    }
    @EventPattern('elsewhere', getAmqpTransportId('other'))
    elsewhere() {}
  }
  const { app } = await createApp('amqp://user:hunter2@127.0.0.1:1', [Orders], {
    addresses: { created: { topic: 'orders', subscription: 'billing' } },
  });
  const document = createAsyncApiDocument(app, { title: 'Orders', version: '1' });
  const { document: parsed, diagnostics } = await new Parser().parse(JSON.stringify(document));
  expect(diagnostics.filter(({ severity }) => severity === 0)).toEqual([]);
  expect(
    parsed!
      .operations()
      .all()
      .map((operation) => [
        operation.id(),
        operation.channels().all()[0].address(),
        operation.reply()?.messages().all()[0].payload()?.type(),
      ]),
  ).toEqual([
    ['Orders.created', 'orders', undefined],
    ['Orders.created_2', 'a/b%23c', undefined],
    ['Orders.total', '%7B"cmd":"total"%7D', 'number'],
  ]);
  expect(document.components.schemas).toMatchObject({
    OrderDto: { required: ['lines'], properties: { lines: { items: { $ref: '#/components/schemas/LineDto' } } } },
    LineDto: { properties: { quantity: { type: 'integer', minimum: 1 } } },
  });
  expect(JSON.stringify(document)).not.toContain('hunter2');
});
