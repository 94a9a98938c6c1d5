// When a transaction tells the broker of its accepts. Each conversation is one that a real broker demands.
import { describe, expect, test } from '@jest/globals';
import { TransactionRolledBackError } from '../../../lib/client/index.js';
import { encodeMessage } from '../../../lib/engine/index.js';
import { json, open, put, startBroker } from '../../support/broker.js';
import { failureOf, Log, turn } from '../../support/events.js';
import { ACCEPTED, acceptedIn, ACTIVEMQ, ARTEMIS, scriptedTransactions } from './scripted-transactions.js';

describe('on ActiveMQ, whose commit takes every accept that it has seen', () => {
  test("a commit is preceded by its own accept, and by no other transaction's", async () => {
    const { deliver, begin, expectAccept, expectDischarge, expectRelease, answer } =
      await scriptedTransactions(ACTIVEMQ);
    const [a, b, first, second] = [await deliver(), await deliver(), await begin(), await begin()];
    await b.accept({ transaction: second });
    await a.accept({ transaction: first });
    const ended = Promise.all([first.commit(), turn().then(() => second.rollback())]);
    await expectAccept(a, first);
    const discharges = [await expectDischarge(first, 'commit'), await expectDischarge(second, 'rollback')];
    answer(discharges[1], ACCEPTED);
    await expectRelease(b);
    answer(discharges[0], ACCEPTED);
    await ended;
    expect([first.state, second.state]).toEqual(['committed', 'rolled-back']);
  });

  test('the accept waits with its commit for the outcome of the sends', async () => {
    const peer = await scriptedTransactions(ACTIVEMQ);
    const [delivery, transaction] = [await peer.deliver(), await peer.begin()];
    await delivery.accept({ transaction });
    void peer.sender.send({ body: 'output' }, { transaction });
    const committed = transaction.commit();
    const output = await peer.script.expect('transfer');
    await peer.expectSilence();
    peer.answer(output, acceptedIn(transaction));
    await peer.expectAccept(delivery, transaction);
    peer.answer(await peer.expectDischarge(transaction, 'commit'), ACCEPTED);
    await expect(committed).resolves.toBeUndefined();
  });

  test('a commit that crosses the end of its input link is reported, since the input may come again', async () => {
    const errors = new Log();
    const peer = await scriptedTransactions(ACTIVEMQ, { onError: ({ error }) => errors.add(error) });
    const [delivery, transaction] = [await peer.deliver(), await peer.begin()];
    await delivery.accept({ transaction });
    const committed = transaction.commit();
    await peer.expectAccept(delivery, transaction);
    const commit = await peer.expectDischarge(transaction, 'commit');
    await peer.detach(peer.inputLink);
    peer.answer(commit, ACCEPTED);
    await committed;
    expect(errors.items.at(-1).message).toContain('may deliver that message again');
  });
});

describe('on Qpid, whose coordinator has credit for one command at a time', () => {
  async function commitWithoutCredit() {
    const peer = await scriptedTransactions();
    const [delivery, transaction] = [await peer.deliver(), await peer.begin({ credit: 1 })];
    await delivery.accept({ transaction });
    const committed = transaction.commit();
    await peer.expectSilence();
    return { ...peer, delivery, transaction, committed };
  }

  test('the accept waits with its commit for credit', async () => {
    const { script, delivery, transaction, committed, ...peer } = await commitWithoutCredit();
    script.grant(transaction.link, 1, 1);
    await peer.expectAccept(delivery, transaction);
    peer.answer(await peer.expectDischarge(transaction, 'commit'), ACCEPTED);
    await expect(committed).resolves.toBeUndefined();
  });

  test('an input that is lost meanwhile turns the commit into a rollback', async () => {
    const { script, transaction, committed, ...peer } = await commitWithoutCredit();
    await peer.detach(peer.inputLink);
    script.grant(transaction.link, 1, 1);
    peer.answer(await peer.expectDischarge(transaction, 'rollback'), ACCEPTED);
    expect(await failureOf(committed)).toMatchObject({
      name: 'TransactionRolledBackError',
      cause: { name: 'DeliveryLostError' },
    });
  });
});

describe('on Artemis, which answers an accept once it holds the message in the transaction', () => {
  /** A commit whose send and accept have both gone out, and are unanswered. */
  async function committing(options = {}, signal?: AbortSignal) {
    const peer = await scriptedTransactions(ARTEMIS, options);
    const [delivery, transaction] = [await peer.deliver(), await peer.begin()];
    await delivery.accept({ transaction });
    peer.sender.send({ body: 'output' }, { transaction }).catch(() => {});
    const result = transaction.commit({ signal }).catch((error) => error);
    const output = await peer.script.expect('transfer');
    await peer.expectAccept(delivery, transaction);
    return { ...peer, delivery, transaction, output, result };
  }

  test('the commit waits for that answer', async () => {
    const { delivery, transaction, output, result, ...peer } = await committing();
    peer.answer(output, acceptedIn(transaction));
    await peer.expectSilence();
    await peer.expectSilence();
    peer.update(delivery, acceptedIn(transaction));
    peer.answer(await peer.expectDischarge(transaction, 'commit'), ACCEPTED);
    expect(await result).toBeUndefined();
  });

  test('the state that an earlier transaction has left is no answer', async () => {
    const { delivery, transaction, output, ...peer } = await committing();
    peer.update(delivery, acceptedIn({ id: Buffer.from('earlier') }));
    peer.answer(output, acceptedIn(transaction));
    await peer.expectSilence();
    await peer.expectSilence();
    expect(transaction.state).toBe('ending');
  });

  test('an answer that does not come ends the connection without a rollback, which could strand the input', async () => {
    const { transaction, output, result, script, answer } = await committing({ operationTimeout: 500 });
    answer(output, acceptedIn(transaction));
    script.ignored.add('detach').add('end');
    await script.expect('close');
    expect((await result).message).toContain('to take a received message into the transaction');
  });

  test('the accept does not go ahead of a send that waits for credit', async () => {
    const { connection, script, ...peer } = await scriptedTransactions(ARTEMIS);
    const [starved, link] = await Promise.all([connection.openSender('full'), script.acceptLink({}, 0)]);
    const [delivery, transaction] = [await peer.deliver(), await peer.begin()];
    await delivery.accept({ transaction });
    void starved.send({ body: 'output' }, { transaction });
    const committed = transaction.commit();
    await peer.expectSilence();
    script.grant(link, 1);
    peer.answer(await script.expect('transfer'), acceptedIn(transaction));
    await peer.expectAccept(delivery, transaction);
    peer.update(delivery, acceptedIn(transaction));
    peer.answer(await peer.expectDischarge(transaction, 'commit'), ACCEPTED);
    await expect(committed).resolves.toBeUndefined();
  });

  test('a detach that crosses the accept ends the connection, as a commit would double the input and a rollback strand it', async () => {
    const { transaction, output, result, ...peer } = await committing();
    peer.answer(output, acceptedIn(transaction));
    await peer.detach(peer.inputLink);
    await peer.script.expect('close');
    expect(await result).toBeInstanceOf(TransactionRolledBackError);
  });

  test('a detach after the answer ends the transaction at once, so that no later message overtakes it', async () => {
    const { delivery, transaction, result, ...peer } = await committing();
    peer.update(delivery, acceptedIn(transaction));
    await peer.detach(peer.inputLink);
    await peer.script.expect('close');
    expect(await result).toBeInstanceOf(TransactionRolledBackError);
  });

  test('an accept that it settles as the link ends is not rolled back either', async () => {
    const { delivery, transaction, output, result, ...peer } = await committing();
    peer.update(delivery, acceptedIn(transaction), true);
    await peer.detach(peer.inputLink);
    peer.answer(output, { kind: 'rejected' });
    await peer.script.expect('close');
    expect(await result).toBeInstanceOf(TransactionRolledBackError);
  });

  describe('an input that is kept for a retry, and that it settles with the state of the earlier attempt', () => {
    async function settledAfterRollback() {
      const peer = await committing();
      const { delivery, transaction, output, result } = peer;
      transaction.releasesOnRollback = false;
      peer.update(delivery, acceptedIn(transaction));
      peer.answer(output, { kind: 'rejected' });
      peer.answer(await peer.expectDischarge(transaction, 'rollback'), ACCEPTED);
      await result;
      peer.update(delivery, acceptedIn(transaction), true);
      await peer.expectSilence();
      return peer;
    }

    test('is lost with its link', async () => {
      const { delivery, ...peer } = await settledAfterRollback();
      await peer.detach(peer.inputLink);
      expect(delivery.isLost).toBe(true);
    });

    test('lets no retry commit before the detach has arrived', async () => {
      const { delivery, transaction, ...peer } = await settledAfterRollback();
      const retry = await peer.begin({ on: transaction.link });
      await delivery.accept({ transaction: retry });
      const failure = failureOf(retry.commit());
      peer.answer(await peer.expectDischarge(retry, 'rollback'), ACCEPTED);
      expect((await failure).cause.name).toBe('DeliveryLostError');
    });
  });

  test.each(['accept', 'send'])('a signal that ends the wait for the %s leads to no rollback either', async (late) => {
    const abort = new AbortController();
    const { delivery, transaction, output, result, ...peer } = await committing({}, abort.signal);
    if (late === 'accept') peer.answer(output, acceptedIn(transaction));
    else peer.update(delivery, acceptedIn(transaction));
    await peer.expectSilence();
    abort.abort();
    peer.script.ignored.add('detach').add('end');
    await peer.script.expect('close');
    expect(await result).toBeInstanceOf(TransactionRolledBackError);
  });

  test('after a refused send the input is released only when the rollback has been answered', async () => {
    const { delivery, transaction, output, result, ...peer } = await committing();
    peer.update(delivery, acceptedIn(transaction));
    peer.answer(output, { kind: 'rejected' });
    const rollback = await peer.expectDischarge(transaction, 'rollback');
    await peer.expectSilence();
    peer.answer(rollback, ACCEPTED);
    await peer.expectRelease(delivery);
    expect((await result).cause.outcome).toBe('rejected');
  });

  test('a coordinator lost after the accept ends the connection, since nothing else rolls its transaction back', async () => {
    const { delivery, transaction, output, result, ...peer } = await committing();
    peer.update(delivery, acceptedIn(transaction));
    await peer.detach(transaction.link);
    peer.answer(output, acceptedIn(transaction));
    await peer.script.expect('close');
    expect(await result).toBeInstanceOf(TransactionRolledBackError);
  });

  test('a coordinator lost before the commit leaves the input out of its transaction, and the connection up', async () => {
    const peer = await scriptedTransactions(ARTEMIS);
    const [delivery, transaction] = [await peer.deliver(), await peer.begin()];
    await delivery.accept({ transaction });
    await peer.detach(transaction.link);
    expect(await failureOf(transaction.commit())).toBeInstanceOf(TransactionRolledBackError);
    await peer.expectRelease(delivery);
    await peer.expectSilence();
  });

  test('an answer that refuses the accept rolls back, with its reason', async () => {
    const { delivery, transaction, output, result, ...peer } = await committing();
    const error = { condition: 'com.microsoft:message-lock-lost' };
    peer.answer(output, acceptedIn(transaction));
    peer.update(delivery, { ...acceptedIn(transaction), outcome: { kind: 'rejected', error } }, true);
    peer.answer(await peer.expectDischarge(transaction, 'rollback'), ACCEPTED);
    expect((await result).cause).toMatchObject({ name: 'DeliveryLostError', ...error });
  });
});

describe('on a broker whose link hangs if a message is settled before its last frame', () => {
  async function withHalfAnInput() {
    const peer = await scriptedTransactions(ACTIVEMQ, {}, { stream: true });
    const encoded = encodeMessage({ body: Buffer.alloc(1000) });
    const id = peer.script.transfer(peer.inputLink, encoded.subarray(0, 500), { more: true });
    const [delivery, transaction] = [Object.assign((await peer.receiver.receive())!, { id }), await peer.begin()];
    await delivery.accept({ transaction });
    const { handle, channel } = peer.inputLink;
    const sendRest = () => peer.script.send({ kind: 'transfer', handle }, channel, encoded.subarray(500));
    return { ...peer, delivery, transaction, sendRest };
  }

  test('a commit waits for the rest of a streamed input', async () => {
    const { delivery, transaction, sendRest, ...peer } = await withHalfAnInput();
    const committed = transaction.commit();
    await peer.expectSilence();
    sendRest();
    await peer.expectAccept(delivery, transaction);
    peer.answer(await peer.expectDischarge(transaction, 'commit'), ACCEPTED);
    await expect(committed).resolves.toBeUndefined();
  });

  test('it drops no part of the input that a send is still reading', async () => {
    const { delivery, transaction, sendRest, ...peer } = await withHalfAnInput();
    const sent = peer.sender.sendStream({}, delivery.stream, { transaction });
    const committed = transaction.commit();
    const head = await peer.script.expect('transfer', { more: true });
    sendRest();
    expect((await peer.script.expect('transfer')).payload!.length).toBeGreaterThan(1000);
    peer.answer(head, acceptedIn(transaction));
    await peer.expectAccept(delivery, transaction);
    peer.answer(await peer.expectDischarge(transaction, 'commit'), ACCEPTED);
    await Promise.all([sent, committed]);
  });

  test('after a rollback the release waits for the rest', async () => {
    const { delivery, transaction, sendRest, ...peer } = await withHalfAnInput();
    const rolledBack = transaction.rollback();
    peer.answer(await peer.expectDischarge(transaction, 'rollback'), ACCEPTED);
    await rolledBack;
    await peer.expectSilence();
    sendRest();
    expect((await peer.expectRelease(delivery)).settled).toBe(true);
  });
});

test('a delivery that came settled can be accepted in a transaction after its link was lost', async () => {
  const broker = await startBroker();
  await put(broker.url, 'in', json(1));
  const connection = await open(broker.url);
  const receiver = await connection.openReceiver('in', { senderSettleMode: 'settled' });
  const sender = await connection.openSender('out');
  const delivery = (await receiver.receive())!;
  broker.disconnectAll();
  await sender.send(json('after the cut'));
  await connection.transaction(async (transaction) => {
    await delivery.accept({ transaction });
    await sender.send(json('output'), { transaction });
  });
  expect(broker.messages('out').map(({ data }) => data)).toEqual(['after the cut', 'output']);
});
