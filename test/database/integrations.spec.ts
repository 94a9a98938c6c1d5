import { describe, expect, test } from '@jest/globals';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { AmqpRecordBuilder, AmqpTransactional } from '../../lib/index.js';
import { openTelemetry } from '../../lib/nest/opentelemetry/index.js';
import { AmqpHealthIndicator } from '../../lib/nest/terminus/index.js';
import { createApp, done, onEvent, startApp } from '../support/app.js';
import { startBroker } from '../support/broker.js';
import { DRIVERS, eventually, startDatabase } from '../support/databases.js';
import { Reader, recordSpans } from '../support/opentelemetry.js';

const DATABASE = { mode: 'database' } as const;

const spans = recordSpans();

describe.each(DRIVERS)('$name', (target) => {
  /** An application that has committed one emit while its broker is down. */
  async function withUnsentRow() {
    const [broker, db, reader] = [await startBroker(), await startDatabase(target), new Reader()];
    const { database } = await db.connect();
    await broker.stop();
    const instrumentation = openTelemetry({ meterProvider: new MeterProvider({ readers: [reader] }) });
    const options = { database, instrumentation, shutdownTimeout: 10 };
    const app = await createApp(broker.url, [], options, { providers: [AmqpHealthIndicator] });
    await app.app.init();
    await app.client.transaction(() => void app.client.emit(db.table, 1), DATABASE);
    return { ...app, db, reader, options };
  }

  test('health, stats, terminus and metrics show the same unsent row', async () => {
    const { app, server, db, reader } = await withUnsentRow();
    await db.age(1);
    await eventually(() => server.health().database!.oldestUnsentAge > 86_400_000);
    const counts = { unsent: 1, setAside: 0, oldestUnsentAge: expect.closeTo(86_400_000, -5) };
    expect(server.health().database).toEqual(counts);
    expect(server.stats()['(database)']).toMatchObject(counts);
    expect((await app.get(AmqpHealthIndicator).isHealthy()).amqp.database).toEqual(counts);
    const { metrics } = (await reader.collect()).resourceMetrics.scopeMetrics[0];
    expect(
      Object.fromEntries(metrics.map(({ descriptor, dataPoints }) => [descriptor.name, dataPoints[0].value])),
    ).toMatchObject({
      'amqp.database.unsent': 1,
      'amqp.database.unsent.age': expect.closeTo(86_400, -2),
      'amqp.database.set_aside': 0,
    });
  });

  test('an output that another process sends continues the trace of its emit', async () => {
    const { app, db, options } = await withUnsentRow();
    await app.close();
    await db.makeDue();
    await startApp((await startBroker()).url, [onEvent(db.table, () => {})], options);
    const [emit, handling] = await Promise.all(
      ['send', 'process'].map((kind) => spans.find(({ name }) => name === `${kind} ${db.table}`)),
    );
    expect(handling.parentSpanContext.spanId).toBe(emit.spanContext().spanId);
  });

  test('what a relay publishes twice with the documented toPacket is booked once', async () => {
    const [{ url }, db] = await Promise.all([startBroker(), startDatabase(target)]);
    const { database, book } = await db.connect();
    const handler = onEvent('in', (name, context) => book(context.getTransaction(), name), AmqpTransactional(DATABASE));
    const { client, server } = await startApp(url, [handler], { database });
    const { pattern, data } = (({ id, topic, payload }) => ({
      pattern: topic,
      data: new AmqpRecordBuilder(payload).setOptions({ messageId: id }).build(),
    }))({ id: '0197', topic: 'in', payload: 'a' });
    for (let repeat = 0; repeat < 2; repeat++) await done(client.emit(pattern, data));
    await eventually(() => server.stats().in.accepted === 2);
    expect(await db.booked()).toEqual(['a']);
  });
});
