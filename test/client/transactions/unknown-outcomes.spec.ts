// What becomes of a received message when the broker does not say, or cannot be trusted to give it back.
import { expect, test } from '@jest/globals';
import { TransactionInDoubtError, TransactionRolledBackError } from '../../../lib/client/index.js';
import { failureOf, Log, turn } from '../../support/events.js';
import { ACCEPTED, acceptedIn, ACTIVEMQ, ARTEMIS, scriptedTransactions } from './scripted-transactions.js';

/** A commit of one input that has gone out, and is unanswered. */
async function committing(theirOpen = {}, options = {}) {
  const peer = await scriptedTransactions(theirOpen, options);
  const [delivery, later, transaction] = [await peer.deliver(), await peer.deliver(), await peer.begin()];
  await delivery.accept({ transaction });
  const abort = new AbortController();
  const failure = failureOf(transaction.commit({ signal: abort.signal }));
  await peer.expectAccept(delivery, transaction);
  if (theirOpen === ARTEMIS) peer.update(delivery, acceptedIn(transaction));
  const commit = await peer.expectDischarge(transaction, 'commit');
  const loseCoordinator = () => peer.detach(transaction.link).then(() => failure);
  return { ...peer, delivery, later, transaction, commit, failure, abort, loseCoordinator };
}

test.each([
  ['any broker', {}],
  ['ActiveMQ', ACTIVEMQ],
  ['Artemis', ARTEMIS],
])('an input in doubt is not released to %s: the connection is closed instead', async (_, theirOpen) => {
  const { script, delivery, loseCoordinator } = await committing(theirOpen);
  expect(await loseCoordinator()).toBeInstanceOf(TransactionInDoubtError);
  await script.expect('close');
  await expect(delivery.release()).rejects.toThrow('settled twice');
});

test('the messages behind an input in doubt are lost by the time the commit fails, so that none overtakes it', async () => {
  const { later, loseCoordinator } = await committing();
  await loseCoordinator();
  expect(later.isLost).toBe(true);
});

test('after a doubt the next connection waits until the broker has closed the last', async () => {
  const { script, peer, connection, loseCoordinator } = await committing(
    {},
    { errorPolicy: { delay: 1, maxDelay: 1 } },
  );
  const last = connection.keeper.physical!.engine.connection;
  await loseCoordinator();
  await script.expect('close');
  // The broker takes many times the backoff.
  script.delay = 100;
  script.send({ kind: 'close' });
  await peer.accept();
  expect([connection.state, last.remoteState]).toEqual(['reconnecting', 'closed']);
});

test('a broker that never closes is waited for no longer than the idle timeout', async () => {
  const { peer, connection, loseCoordinator } = await committing({}, { idleTimeout: 1000 });
  await loseCoordinator();
  await (await peer.accept()).handshake();
  await connection.whenUp();
  expect(connection.state).toBe('connected');
});

test('closing does not wait for a connection that was given up', async () => {
  const { script, connection, loseCoordinator } = await committing();
  await loseCoordinator();
  await Promise.all([connection.close(), script.closed]);
  expect(connection.state).toBe('closed');
});

test('the end of the connection is reported with its reason', async () => {
  const errors = new Log();
  const { loseCoordinator } = await committing({}, { onError: ({ error }) => errors.add(error.message) });
  await loseCoordinator();
  expect(await errors.count(1)).toEqual([
    expect.stringMatching(/the fate of a message in a transaction: .*detach-forced/),
  ]);
});

test('a doubt about sends alone leaves the connection up', async () => {
  const peer = await scriptedTransactions();
  const transaction = await peer.begin();
  const failure = failureOf(transaction.commit());
  await peer.expectDischarge(transaction, 'commit');
  await peer.detach(transaction.link);
  expect(await failure).toBeInstanceOf(TransactionInDoubtError);
  await peer.expectSilence();
});

test('the input of a rejected commit is released', async () => {
  const { delivery, commit, failure, ...peer } = await committing();
  peer.answer(commit, { kind: 'rejected' });
  await peer.expectRelease(delivery);
  expect(await failure).toBeInstanceOf(TransactionRolledBackError);
});

test('an input that ActiveMQ has settled for a commit that then fails is won back by closing the connection', async () => {
  const { delivery, transaction, commit, failure, ...peer } = await committing(ACTIVEMQ);
  peer.update(delivery, acceptedIn(transaction), true);
  peer.answer(commit, { kind: 'rejected', error: { condition: 'failed' } });
  await peer.script.expect('close');
  expect(await failure).toBeInstanceOf(TransactionRolledBackError);
});

test('a caller that stops waiting is left in doubt, while the commit goes on and the connection stays', async () => {
  const { delivery, transaction, commit, failure, abort, ...peer } = await committing();
  abort.abort();
  expect(await failure).toBeInstanceOf(TransactionInDoubtError);
  peer.update(delivery, ACCEPTED, true);
  peer.answer(commit, ACCEPTED);
  await peer.expectSilence();
  await turn();
  expect(transaction.state).toBe('committed');
});

test("a close with a transaction error is no verdict, since it may be another transaction's", async () => {
  const { script, failure } = await committing();
  script.send({ kind: 'close', error: { condition: 'amqp:transaction:timeout' } });
  expect(await failure).toBeInstanceOf(TransactionInDoubtError);
});

test.each([true, false])(
  'an input that the broker has released, with settled %s, is not committed',
  async (settled) => {
    const peer = await scriptedTransactions();
    const [delivery, transaction] = [await peer.deliver(), await peer.begin()];
    await delivery.accept({ transaction });
    peer.update(delivery, { kind: 'released' }, settled);
    await peer.expectSilence();
    const failure = failureOf(transaction.commit());
    peer.answer(await peer.expectDischarge(transaction, 'rollback'), ACCEPTED);
    expect((await failure).cause.name).toBe('DeliveryLostError');
  },
);
