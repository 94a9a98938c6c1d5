// What becomes of the sends that a rollback finds unfinished.
import { PassThrough } from 'node:stream';
import { expect, test } from '@jest/globals';
import { TransactionError } from '../../../lib/client/index.js';
import { failureOf } from '../../support/events.js';
import { acceptedIn, scriptedTransactions } from './scripted-transactions.js';

const AT_ONCE = { timeout: 0 };

test.each([
  ['send', {}],
  ['delayed send', { delay: 60_000 }],
])('a %s that waits for credit fails', async (_, options) => {
  const { connection, script, begin } = await scriptedTransactions({ offeredCapabilities: ['DELAYED_DELIVERY'] });
  const [sender] = await Promise.all([connection.openSender('full'), script.acceptLink({}, 0)]);
  const transaction = await begin();
  const failure = failureOf(sender.send({ body: 1 }, { ...options, transaction }));
  await transaction.rollback(AT_ONCE);
  expect([(await failure) instanceof TransactionError, sender.pending]).toEqual([true, 0]);
});

test('a stream is aborted before the rollback, and frees its link', async () => {
  const { script, sender, begin, expectDischarge } = await scriptedTransactions();
  const [transaction, source] = [await begin(), new PassThrough()];
  const failure = failureOf(sender.sendStream({}, source, { transaction }));
  await script.expect('transfer', { more: true });
  await transaction.rollback(AT_ONCE);
  await script.expect('transfer', { aborted: true });
  await expectDischarge(transaction, 'rollback');
  expect([(await failure) instanceof TransactionError, source.destroyed]).toEqual([true, true]);
});

test('a send that has gone out still gets its outcome', async () => {
  const { script, sender, begin, answer } = await scriptedTransactions();
  const transaction = await begin();
  const sent = sender.send({ body: 1 }, { transaction });
  const transfer = await script.expect('transfer');
  await transaction.rollback(AT_ONCE);
  answer(transfer, acceptedIn(transaction));
  await expect(sent).resolves.toBeUndefined();
});
