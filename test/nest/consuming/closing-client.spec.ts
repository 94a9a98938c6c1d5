import { connect } from 'node:net';
import { PassThrough } from 'node:stream';
import { expect, test } from '@jest/globals';
import { Controller } from '@nestjs/common';
import { Dialect, type QueueAddress } from '../../../lib/client/index.js';
import { defineDatabase } from '../../../lib/database/index.js';
import { AmqpConsumer, ClosedError, defineEvent, Handle, Retry } from '../../../lib/index.js';
import { done, onEvent, startApp } from '../../support/app.js';
import { json, put, startBroker } from '../../support/broker.js';
import { DRIVERS, startDatabase } from '../../support/databases.js';
import { deferred, failureOf, Log, turn } from '../../support/events.js';

/** Closes the client while a send keeps its connection up. Gives what ends both. */
async function closeSlowly(client) {
  const body = new PassThrough();
  const sending = (await client.unwrap().openSender({ queue: 'slow' })).sendStream({}, body);
  const closing = client.close();
  return () => Promise.all([body.end('last'), sending, closing]);
}

test('a closing client starts no handler, and spends no attempt of one that fails', async () => {
  const [broker, runs, mayEmit] = [await startBroker(), new Log(), deferred<void>()];
  async function handle(data) {
    runs.add(data);
    await mayEmit.promise;
    await done(client.emit('out', data));
  }
  await put(broker.url, 'p', json(1), json(2));
  const handler = onEvent('p', handle, AmqpConsumer({ concurrency: 1 }), Retry({ attempts: 1 }));
  const { client, errors } = await startApp(broker.url, [handler]);
  await runs.count(1);
  const finishClosing = await closeSlowly(client);
  mayEmit.resolve();
  expect((await errors.count(1))[0]).toMatchObject({ error: expect.any(ClosedError), action: 'hold' });
  await finishClosing();
  expect(runs.items).toEqual([1]);
  await client.connect();
  expect((await broker.waitForMessages('out', 2)).map(({ data }) => data)).toEqual([1, 2]);
});

test('a client that is opened while it closes keeps the order of a key', async () => {
  const [broker, runs, mayEnd] = [await startBroker(), new Log(), deferred<void>()];
  const handle = (data) => (runs.add(data), mayEnd.promise);
  await put(broker.url, 'p', json(1), json(2), json(3));
  const { client } = await startApp(broker.url, [
    onEvent('p', handle, AmqpConsumer({ prefetch: 2, orderBy: () => 'key' })),
  ]);
  await runs.count(1);
  const finishClosing = await closeSlowly(client);
  await client.connect();
  for (const trip of [1, 2]) await done(client.emit('round trips, in which a new link would get a message', trip));
  await finishClosing();
  await turn();
  mayEnd.resolve();
  expect((await runs.count(4)).slice(0, 4)).toEqual([1, 1, 2, 3]);
});

test.each(['schema', 'instrumentation'])(
  'a closing client calls no handler that has waited for its %s',
  async (kind) => {
    const [broker, waits, runs, mayGoOn] = [await startBroker(), new Log(), new Log(), deferred<void>()];
    const waitIn = async (place) => place === kind && (waits.add(place), await mayGoOn.promise);
    const validate = async (value) => (await waitIn('schema'), { value });
    const Event = defineEvent('p', { '~standard': { vendor: 'test', validate } });
    @Controller()
    class Checked {
      @Handle(Event)
      handle(data) {
        runs.add(data);
      }
    }
    const onProcess = async (_, run) => (await waitIn('instrumentation'), run());
    const instrumentation = { onSend: () => () => {}, onProcess };
    await put(broker.url, 'p', json(1));
    const handler = kind === 'schema' ? Checked : onEvent('p', (data) => runs.add(data));
    const { client, errors } = await startApp(broker.url, [handler], { instrumentation });
    await waits.count(1);
    const finishClosing = await closeSlowly(client);
    mayGoOn.resolve();
    await Promise.race([errors.count(1), runs.count(1)]);
    await finishClosing();
    expect(runs.items).toEqual([]);
    await client.connect();
    expect(await runs.count(1)).toEqual([1]);
  },
);

test('a client that is opened while it closes stays connected when the old connection ends', async () => {
  const { client } = await startApp((await startBroker()).url, [onEvent('p', () => {})]);
  const finishClosing = await closeSlowly(client);
  await client.connect();
  const statuses = new Log();
  client.status.subscribe((status) => statuses.add(status));
  await finishClosing();
  expect(statuses.items).toEqual(['connected']);
});

test('a consumer whose first attach after a close times out tries again', async () => {
  let attaches = 0;
  class Forgetful extends Dialect {
    protected override queueSource(address: QueueAddress) {
      return address.queue === 'p' && ++attaches === 2 ? new Promise<never>(() => {}) : super.queueSource(address);
    }
  }
  const [broker, runs] = [await startBroker(), new Log()];
  const options = { dialect: (context) => new Forgetful(context), operationTimeout: 500 };
  const { client, errors } = await startApp(broker.url, [onEvent('p', (data) => runs.add(data))], options);
  await client.close();
  await client.connect();
  await put(broker.url, 'p', json(1));
  await Promise.race([runs.count(1), errors.find(({ action }) => action === 'give-up')]);
  expect(runs.items).toEqual([1]);
});

test('a closing connection that comes back while connect() waits for the database takes no consumer', async () => {
  const [broker, runs, dials] = [await startBroker(), new Log(), new Log()];
  const { database } = await (await startDatabase(DRIVERS[0])).connect();
  let [mayDial, mayBegin] = [Promise.resolve(), Promise.resolve()];
  const transaction: typeof database.adapter.transaction = (work, options) =>
    mayBegin.then(() => database.adapter.transaction(work, options));
  const { client, errors } = await startApp(broker.url, [onEvent('p', (data) => runs.add(data))], {
    database: defineDatabase({ ...database.adapter, transaction }, database.settings),
    createStream: async () => (dials.add(1), await mayDial, connect(Number(new URL(broker.url).port), '127.0.0.1')),
  });
  const [dialled, begun] = [deferred<void>(), deferred<void>()];
  mayDial = dialled.promise;
  broker.disconnectAll();
  await dials.count(2);
  client.emit('out', 'what the close waits for');
  const closing = client.close();
  while (!((await failureOf(client.redriveDeadLetters('p', { limit: -1 }))) instanceof ClosedError)) await turn();
  mayBegin = begun.promise;
  const connecting = client.connect();
  dialled.resolve();
  await closing;
  begun.resolve();
  await connecting;
  await put(broker.url, 'p', json(1));
  await runs.count(1);
  expect(errors.items.filter(({ action }) => action === 'give-up')).toEqual([]);
});
