// Deliveries that a transaction cannot take, although their link is open.
import { expect, test } from '@jest/globals';
import { DeliveryLostError, TransactionError, TransactionRolledBackError } from '../../../lib/client/index.js';
import { encodeMessage } from '../../../lib/engine/index.js';
import { dataOf, json, open, put, startBroker } from '../../support/broker.js';
import { failureOf } from '../../support/events.js';
import { ACCEPTED, scriptedTransactions } from './scripted-transactions.js';

test('one that came after the cut of its transaction is released by the rollback', async () => {
  const broker = await startBroker();
  const connection = await open(broker.url);
  const receiver = await connection.openReceiver('q', { prefetch: 1 });
  const failure = await failureOf(
    connection.transaction(async (transaction) => {
      broker.disconnectAll();
      await put(broker.url, 'q', json(1));
      await (await receiver.receive())!.accept({ transaction });
    }),
  );
  expect(failure).toBeInstanceOf(TransactionError);
  expect(dataOf((await receiver.receive())!.message)).toBe(1);
});

test('one from a link that was redirected to another host is released, and the error says why', async () => {
  const far = await startBroker();
  await put(far.url, 'in', json(1));
  const { script, inputLink, receiver, begin } = await scriptedTransactions();
  const transaction = await begin();
  const error = { condition: 'amqp:link:redirect', info: { 'network-host': '127.0.0.1', port: far.port } };
  script.send({ kind: 'detach', handle: inputLink.handle, closed: true, error }, inputLink.channel);
  await expect((await receiver.receive())!.accept({ transaction })).rejects.toThrow('redirected');
  await transaction.rollback({ timeout: 0 });
  expect(dataOf((await receiver.receive())!.message)).toBe(1);
});

test('a streamed one that its sender aborts turns the commit into a rollback', async () => {
  const { script, inputLink, receiver, ...peer } = await scriptedTransactions({}, {}, { stream: true });
  script.transfer(inputLink, encodeMessage(json(1)), { more: true });
  const [delivery, transaction] = [(await receiver.receive())!, await peer.begin()];
  await delivery.accept({ transaction });
  script.send({ kind: 'transfer', handle: inputLink.handle, aborted: true }, inputLink.channel);
  await peer.expectSilence();
  const failure = failureOf(transaction.commit());
  peer.answer(await peer.expectDischarge(transaction, 'rollback'), ACCEPTED);
  expect(await failure).toBeInstanceOf(TransactionRolledBackError);
  expect((await failure).cause).toBeInstanceOf(DeliveryLostError);
});
