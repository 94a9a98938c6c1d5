import { once } from 'node:events';
import { expect, test } from '@jest/globals';
import { firstValueFrom } from 'rxjs';
import {
  AmqpConsumer,
  AmqpTransactional,
  DeliveryLostError,
  ManualSettlement,
  MessageAlreadySettledError,
  MessageRejected,
  TransactionError,
  TransactionRolledBackError,
} from '../../../lib/index.js';
import { onEvent, startApp, startClient } from '../../support/app.js';
import { json, put, startBroker } from '../../support/broker.js';
import { deferred, failureOf, Log, turn } from '../../support/events.js';

test.each(['broker', 'deferred'] as const)('an accept within a %s transaction waits for its commit', async (mode) => {
  const [broker, ends] = [await startBroker(), new Log()];
  async function handle(data, context) {
    const work = async () => {
      client.emit('out', data);
      await context.accept();
      if (context.getAttempt() === 1) throw new Error('rolled back');
    };
    await client.transaction(work, { mode }).finally(() => ends.add(server.stats().p.accepted));
  }
  const { client, server } = await startApp(broker.url, [onEvent('p', handle, ManualSettlement())]);
  await put(broker.url, 'p', json(1));
  expect(await ends.count(1)).toEqual([0]);
  expect(await ends.count(2)).toEqual([0, 1]);
  expect(broker.messages('out')).toHaveLength(1);
});

test("so does one of an observed message within a handler's transaction", async () => {
  const [broker, observed] = [await startBroker(), new Log()];
  await put(broker.url, 'in', json('kept'), json('taken'));
  async function handle(index, context) {
    expect(() => context.accept()).toThrow(TransactionError);
    await observed.items[index].accept();
    if (index === 0) throw new MessageRejected();
  }
  const { client, server } = await startApp(broker.url, [onEvent('p', handle, AmqpTransactional())]);
  client.observe('in').subscribe(observed.add);
  const [kept, taken] = await observed.count(2);
  await put(broker.url, 'p', json(0), json(1));
  await broker.waitForMessages('p.dlq');
  while (server.stats().p.accepted === 0) await put(broker.url, 'a round trip', json(1));
  expect(() => taken.accept()).toThrow('settled twice');
  await expect(kept.accept()).resolves.toBeUndefined();
});

test.each(['broker', 'deferred'] as const)('an ended subscription waits for a %s commit', async (mode) => {
  const broker = await startBroker();
  const client = startClient(broker.url, { shutdownTimeout: 60_000 });
  await put(broker.url, 'in', json(1), json(2), json(3));
  const moveOne = async () => {
    const delivery = await firstValueFrom(client.observe('in'));
    client.emit('out', delivery.data);
    await delivery.accept();
  };
  await client.transaction(() => moveOne().then(moveOne), { mode });
  await client.transaction(moveOne, { mode });
  await client.close();
  expect(broker.messages('out').map(({ data }) => data)).toEqual([1, 2, 3]);
  expect(broker.counts('in')).toMatchObject({ ready: 0, unsettled: 0 });
});

test('an ended subscription gives its message back after a rollback', async () => {
  const broker = await startBroker();
  const client = startClient(broker.url, { shutdownTimeout: 60_000 });
  await put(broker.url, 'in', json(1));
  const work = async () => {
    await (await firstValueFrom(client.observe('in'))).accept();
    await turn();
    throw new Error('rolled back');
  };
  await expect(client.transaction(work)).rejects.toThrow('rolled back');
  expect((await firstValueFrom(client.observe('in'))).data).toBe(1);
});

test('work that outlasts its transaction accepts only if that has committed', async () => {
  const [broker, observed, errors, ended] = [await startBroker(), new Log(), new Log(), deferred<void>()];
  const client = startClient(broker.url, { errorHooks: [{ onError: errors.add }] });
  await put(broker.url, 'in', json('kept'), json('taken'));
  client.observe('in').subscribe(observed.add);
  const [kept, taken] = await observed.count(2);
  const late: Promise<void>[] = [];
  const acceptLate = (delivery) => void late.push(ended.promise.then(() => delivery.accept()));
  const fail = () => {
    acceptLate(kept);
    throw new Error('rolled back');
  };
  await failureOf(client.transaction(fail));
  await client.transaction(() => acceptLate(taken));
  ended.resolve();
  await Promise.all(late);
  expect(() => taken.accept()).toThrow('settled twice');
  await expect(kept.release()).resolves.toBeUndefined();
  expect(await errors.count(1)).toMatchObject([{ error: expect.any(TransactionError), action: 'hold' }]);
});

test.each([
  ['its timeout', 20, MessageAlreadySettledError],
  ['the loss of its link', undefined, DeliveryLostError],
])("a handler's accept after %s rolls its transaction back", async (_, timeout, failure) => {
  const [broker, ends] = [await startBroker(), new Log()];
  let runs = 0;
  async function handle(data, context) {
    if (runs++ > 0) return;
    const work = async () => {
      client.emit('out', data);
      if (!timeout) broker.disconnectAll();
      if (!context.signal.aborted) await once(context.signal, 'abort');
      await context.accept();
    };
    await client.transaction(work, { mode: 'deferred' }).then(ends.add, ends.add);
  }
  const { client } = await startApp(broker.url, [onEvent('p', handle, AmqpConsumer({ timeout }))]);
  await put(broker.url, 'p', json(1));
  expect(await ends.count(1)).toEqual([expect.any(failure)]);
  expect(broker.messages('out')).toEqual([]);
});

test.each(['broker', 'deferred'] as const)('closing waits for the %s commit of an observed message', async (mode) => {
  const [broker, observed] = [await startBroker(), new Log()];
  const client = startClient(broker.url, { shutdownTimeout: 60_000 });
  await put(broker.url, 'in', json(1));
  client.observe('in').subscribe(observed.add);
  const [delivery] = await observed.count(1);
  let closing;
  const work = async () => {
    await delivery.accept();
    closing = client.close();
    await put(broker.url, 'a round trip', json(1));
    client.emit('out', delivery.data);
  };
  await client.transaction(work, { mode });
  await closing;
  expect(broker.messages('out')).toHaveLength(1);
  expect(broker.counts('in')).toMatchObject({ ready: 0, unsettled: 0 });
});

test('a broker transaction does not commit for an observed message that has come again', async () => {
  const [broker, observed] = [await startBroker(), new Log()];
  const client = startClient(broker.url);
  await put(broker.url, 'in', json(1));
  client.observe('in').subscribe(observed.add);
  await observed.count(1);
  broker.disconnectAll();
  const [lost, again] = await observed.count(2);
  const forward = (delivery) =>
    client.transaction(async () => {
      client.emit('out', delivery.data);
      await delivery.accept();
    });
  await expect(forward(lost)).rejects.toThrow(TransactionRolledBackError);
  await forward(again);
  expect(broker.messages('out')).toHaveLength(1);
});

test('a broker transaction does not commit if its handler times out after the accept', async () => {
  const [broker, ends] = [await startBroker(), new Log()];
  async function handle(data, context) {
    const work = async () => {
      await context.accept();
      if (!context.signal.aborted) await once(context.signal, 'abort');
      client.emit('out', data);
    };
    await client.transaction(work).then(ends.add, ends.add);
  }
  const handlers = [onEvent('p', handle, AmqpConsumer({ timeout: 100 }))];
  const { client } = await startApp(broker.url, handlers, { retry: { attempts: 1 } });
  await put(broker.url, 'p', json(1));
  expect(await ends.count(1)).toEqual([expect.any(Error)]);
  expect(broker.messages('out')).toEqual([]);
});
