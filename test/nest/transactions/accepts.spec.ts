import { expect, test } from '@jest/globals';
import { AmqpTransactional, ManualSettlement, MessageRejected, TransactionError } from '../../../lib/index.js';
import { onEvent, startApp } from '../../support/app.js';
import { json, put, startBroker } from '../../support/broker.js';
import { Log } from '../../support/events.js';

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
