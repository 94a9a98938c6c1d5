// Service Bus keeps a transaction to one entity. The embedded broker stands in for it, with Service Bus's rule.
import { expect, test } from '@jest/globals';
import { EmbeddedDialect } from '../../../lib/client/dialects/embedded.js';
import { ServiceBusDialect } from '../../../lib/client/dialects/service-bus.js';
import { AmqpTransactional, Retry, UnsupportedError } from '../../../lib/index.js';
import { done, onEvent, startApp } from '../../support/app.js';
import { json, open, put, startBroker } from '../../support/broker.js';
import { failureOf, Log } from '../../support/events.js';

const { transactionEntityOf } = ServiceBusDialect.prototype;
const dialect = (context) => Object.assign(new EmbeddedDialect(context), { transactionEntityOf });

test.each([
  ['Orders', 'orders'],
  ['shop/orders', 'shop/orders'],
  ['orders/$DeadLetterQueue', 'orders'],
  ['events/Subscriptions/billing', 'events'],
  ['events/subscriptions/billing/$DeadLetterQueue', 'events'],
])('the entity of %s is %s', (address, entity) => {
  expect(transactionEntityOf(address)).toBe(entity);
});

async function withInput() {
  const broker = await startBroker();
  await put(broker.url, 'in', json('input'));
  const connection = await open(broker.url, { dialect });
  const delivery = (await (await connection.openReceiver('in')).receive())!;
  const send = async (queue, transaction) => (await connection.openSender(queue)).send(json(1), { transaction });
  return { broker, delivery, send, transaction: await connection.beginTransaction() };
}

test('a transaction within one entity commits', async () => {
  const { broker, delivery, send, transaction } = await withInput();
  await Promise.all([delivery.accept({ transaction }), send('in', transaction)]);
  await transaction.commit();
  expect(transaction.state).toBe('committed');
  expect(broker.counts('in')!.ready + broker.counts('in')!.unsettled).toBe(1);
});

test('a send to a second entity is refused, and nothing commits', async () => {
  const { broker, send, transaction } = await withInput();
  await send('first', transaction);
  expect(await failureOf(send('second', transaction))).toBeInstanceOf(UnsupportedError);
  await expect(transaction.commit()).rejects.toThrow('covers one queue or topic');
  expect([broker.counts('first')!.ready, broker.counts('second')!.ready]).toEqual([0, 0]);
});

test('an accept from a second entity is refused, and its message stays unsettled', async () => {
  const { delivery, send, transaction } = await withInput();
  await send('out', transaction);
  expect(await failureOf(delivery.accept({ transaction }))).toBeInstanceOf(UnsupportedError);
  expect(delivery.isSettled).toBe(false);
});

test("a handler's emit to another entity than its own is refused, with both names and the fix", async () => {
  const [broker, failures] = [await startBroker(), new Log()];
  const emit = async () => failures.add(await failureOf(done(client.emit('out', 1))));
  const handler = onEvent('in', emit, AmqpTransactional(), Retry({ attempts: 1 }));
  const { client } = await startApp(broker.url, [handler], { dialect });
  await done(client.emit('in', 1));
  const [error] = await failures.count(1);
  expect(error.message).toMatch(/has "\/queues\/in", so it cannot include "\/queues\/out"\. Use the mode 'deferred'/);
});
