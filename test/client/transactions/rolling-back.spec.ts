// What becomes of the sends that a rollback finds unfinished.
import { PassThrough } from 'node:stream';
import { expect, test } from '@jest/globals';
import { TransactionError, TransactionRolledBackError } from '../../../lib/client/index.js';
import { failureOf } from '../../support/events.js';
import { acceptedIn, ARTEMIS, scriptedTransactions } from './scripted-transactions.js';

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

test.each([
  ['still waits', false],
  ['has stopped waiting', true],
])('a message that is partly written gets no further frame, when its caller %s', async (_, stopsWaiting) => {
  const { connection, script, begin, expectDischarge } = await scriptedTransactions();
  const opening = connection.openSender('narrow');
  const channel = await script.acceptSession({ incomingWindow: 1 });
  const { handle } = await script.acceptLink({}, 0);
  const credit = { handle, deliveryCount: 0, linkCredit: 1 };
  script.send({ kind: 'flow', nextOutgoingId: 0, outgoingWindow: 100, incomingWindow: 1, ...credit }, channel);
  const [sender, transaction, abort] = [await opening, await begin(), new AbortController()];
  const failure = failureOf(sender.send({ body: Buffer.alloc(200_000) }, { transaction, signal: abort.signal }));
  await script.expect('transfer', { more: true });
  if (stopsWaiting) abort.abort(new TransactionError('no more'));
  await transaction.rollback(AT_ONCE);
  await expectDischarge(transaction, 'rollback');
  expect((await script.expect('detach')).channel).toBe(channel);
  expect(await failure).toBeInstanceOf(TransactionError);
});

test('a stream that fails during the commit is owed no answer, so its input is released and the connection stays', async () => {
  const { script, sender, ...peer } = await scriptedTransactions(ARTEMIS);
  const [delivery, transaction, source] = [await peer.deliver(), await peer.begin(), new PassThrough()];
  await delivery.accept({ transaction });
  void failureOf(sender.sendStream({}, source, { transaction }));
  const failure = failureOf(transaction.commit());
  await script.expect('transfer', { more: true });
  await peer.expectAccept(delivery, transaction);
  peer.update(delivery, acceptedIn(transaction));
  for (const kind of ['begin', 'attach', 'detach', 'end'] as const) script.ignored.add(kind);
  source.destroy(new Error('unreadable'));
  peer.answer(await peer.expectDischarge(transaction, 'rollback'), { kind: 'accepted' });
  await peer.expectRelease(delivery);
  expect(await failure).toBeInstanceOf(TransactionRolledBackError);
});
