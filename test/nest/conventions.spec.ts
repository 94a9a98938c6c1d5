import { expect, test } from '@jest/globals';
import { SpanKind } from '@opentelemetry/api';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { NodeTracerProvider } from '@opentelemetry/sdk-trace-node';
import { AmqpRecord, AmqpRetry } from '../../lib/index.js';
import { openTelemetry } from '../../lib/nest/opentelemetry/index.js';
import { done, onEvent, onRequest, startApp } from '../support/app.js';
import { startBroker } from '../support/broker.js';
import { Log } from '../support/events.js';

const spans = new Log();
const processor = { onStart() {}, onEnd: spans.add, forceFlush: async () => {}, shutdown: async () => {} };
new NodeTracerProvider({ spanProcessors: [processor] }).register();

test("getMetadata gives the packet's metadata and the other properties that are strings", async () => {
  const { client } = await startApp((await startBroker()).url, [onRequest('p', (_, context) => context.getMetadata())]);
  client.setOnDispatchHook((packet) => (packet.metadata = { tenant: 'a' }));
  const record = new AmqpRecord(1, { applicationProperties: { region: 'eu', count: 1 } });
  expect(await done(client.send('p', record))).toEqual({ tenant: 'a', region: 'eu' });
});

test('getMetadata is undefined for a message without any', async () => {
  const handler = onRequest('p', (_, context) => typeof context.getMetadata());
  expect(await done((await startApp((await startBroker()).url, [handler])).client.send('p', 1))).toBe('undefined');
});

test('@AmqpRetry sets the attempts', async () => {
  const [broker, attempts] = [await startBroker(), new Log()];
  const fail = (_, context) => (attempts.add(context.getAttempt()), Promise.reject(new Error('no')));
  await startApp(broker.url, [onEvent('p', fail, AmqpRetry({ attempts: 2 }))]);
  expect([await broker.deliver('p', 1), attempts.items]).toEqual(['dead-lettered', [1, 2]]);
});

test('every metric names the broker', async () => {
  class Reader extends MetricReader {
    async onShutdown() {}
    async onForceFlush() {}
  }
  const [broker, reader] = [await startBroker(), new Reader()];
  const instrumentation = openTelemetry({ meterProvider: new MeterProvider({ readers: [reader] }) });
  const { client } = await startApp(broker.url, [onRequest('p', () => 1)], { instrumentation });
  await done(client.send('p', 1));
  const { metrics } = (await reader.collect()).resourceMetrics.scopeMetrics[0];
  const server = { 'server.address': '127.0.0.1', 'server.port': Number(new URL(broker.url).port) };
  expect(metrics.map(({ dataPoints }) => dataPoints[0].attributes)).toMatchObject([server, server, server, server]);
});

test('a traceparent that the sender set is kept, and the span of the send links to it', async () => {
  const broker = await startBroker();
  const { client } = await startApp(broker.url, [], { instrumentation: openTelemetry() });
  const applicationProperties = { traceparent: `00-${'a'.repeat(32)}-${'b'.repeat(16)}-01` };
  await done(client.emit('own', new AmqpRecord(1, { applicationProperties })));
  expect(broker.messages('own')[0].message.applicationProperties).toEqual(applicationProperties);
  expect(await spans.find(({ name }) => name === 'send own')).toMatchObject({
    kind: SpanKind.CLIENT,
    links: [{ context: { traceId: 'a'.repeat(32) } }],
  });
});
