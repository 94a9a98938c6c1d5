import { expect, test } from '@jest/globals';
import {
  TransactionError,
  TransactionInDoubtError,
  TransactionRolledBackError,
  UnsupportedError,
} from '../../../lib/client/index.js';
import { decodeMessage, Described } from '../../../lib/engine/index.js';
import { dataOf, json, open, put, scripted, startBroker, take } from '../../support/broker.js';
import { failureOf, range, turn } from '../../support/events.js';

const txnId = Buffer.from('t1');

async function withLinks() {
  const broker = await startBroker();
  await put(broker.url, 'in', json('input'));
  const connection = await open(broker.url);
  const receiver = await connection.openReceiver('in');
  return {
    broker,
    connection,
    receiver,
    sender: await connection.openSender('out'),
    delivery: (await receiver.receive())!,
  };
}

/** A transaction that a scripted coordinator has declared. */
async function declared(options = {}) {
  const { connection, script, peer } = await scripted(options);
  const beginning = connection.beginTransaction();
  const link = await script.acceptLink({}, 0);
  await turn();
  expect(script.received.filter(({ body }) => body?.kind === 'transfer')).toEqual([]);
  script.grant(link, 10);
  const answer = async (state) => {
    const { deliveryId, payload, channel } = await script.expect('transfer');
    if (state)
      script.send({ kind: 'disposition', role: 'receiver', first: deliveryId!, settled: true, state }, channel);
    return decodeMessage(payload!).body;
  };
  expect(await answer({ kind: 'declared', txnId })).toEqual(new Described(0x31n, []));
  return { connection, script, peer, link, answer, transaction: await beginning };
}

test('nothing shows before the commit, and everything after it', async () => {
  const { broker, connection, sender, delivery } = await withLinks();
  const result = await connection.transaction(async (transaction) => {
    await sender.send(json('awaited'), { transaction });
    await delivery.accept({ transaction });
    expect([broker.counts('in')!.unsettled, broker.counts('out')!.ready]).toEqual([1, 0]);
    void sender.send(json('not awaited'), { transaction });
    return 'result';
  });
  expect([result, broker.counts('in')!.unsettled, (await take(broker.url, 'out', 2)).map(dataOf)]).toEqual([
    'result',
    0,
    ['awaited', 'not awaited'],
  ]);
});

test('a throw rolls back, and the input comes again', async () => {
  const { broker, connection, sender, delivery, receiver } = await withLinks();
  const work = async (transaction) => {
    await Promise.all([sender.send(json(1), { transaction }), delivery.accept({ transaction })]);
    throw new Error('no');
  };
  await expect(connection.transaction(work)).rejects.toThrow('no');
  expect([dataOf((await receiver.receive())!.message), broker.counts('out')!.ready]).toEqual(['input', 0]);
});

test('a lost connection rolls back, and a send of that transaction is not repeated', async () => {
  const { broker, connection, sender, delivery, receiver } = await withLinks();
  const transaction = await connection.beginTransaction();
  await delivery.accept({ transaction });
  await sender.send(json(1), { transaction });
  broker.disconnectAll();
  await receiver.receive();
  expect(await failureOf(sender.send(json(2), { transaction }))).toBeInstanceOf(TransactionError);
  expect(await failureOf(transaction.commit())).toBeInstanceOf(TransactionRolledBackError);
  expect([transaction.state, broker.counts('out')!.ready]).toEqual(['rolled-back', 0]);
});

test('a refused send rolls back, also when its error is ignored', async () => {
  const { broker, connection, sender } = await withLinks();
  const relay = await connection.openSender(null);
  const error = await failureOf(
    connection.transaction((transaction) =>
      Promise.allSettled([sender.send(json(1), { transaction }), relay.send(json(2), { transaction })]),
    ),
  );
  expect([error.name, error.cause.outcome, broker.counts('out')!.ready]).toEqual([
    'TransactionRolledBackError',
    'rejected',
    0,
  ]);
});

test('an ended transaction, and one of another connection, are refused', async () => {
  const { broker, connection, sender, delivery } = await withLinks();
  const foreign = await (await open(broker.url)).beginTransaction();
  await expect(sender.send(json(1), { transaction: foreign })).rejects.toThrow('another connection');
  await expect(delivery.accept({ transaction: foreign })).rejects.toThrow('another connection');
  const transaction = await connection.beginTransaction();
  await transaction.commit();
  await expect(sender.send(json(1), { transaction })).rejects.toThrow('this one is committed');
  await expect(transaction.rollback()).rejects.toThrow('this one is committed');
});

test('concurrent transactions have a session each, which later ones reuse', async () => {
  const connection = await open((await startBroker()).url);
  const sessions = () => connection.keeper.physical!.engine.connection.sessions.length;
  const transactions = await Promise.all(range(3).map(() => connection.beginTransaction()));
  expect([new Set(transactions.map(({ id }) => String(id))).size, sessions()]).toEqual([3, 3]);
  await Promise.all(transactions.map((transaction) => transaction.rollback()));
  await connection.transaction(() => {});
  expect(sessions()).toBe(3);
});

test("a rejected commit has rolled back, with the coordinator's condition", async () => {
  const { transaction, answer } = await declared();
  const failure = failureOf(transaction.commit());
  expect(await answer({ kind: 'rejected', error: { condition: 'amqp:transaction:timeout' } })).toEqual(
    new Described(0x32n, [txnId, false]),
  );
  expect(await failure).toMatchObject({ name: 'TransactionRolledBackError', condition: 'amqp:transaction:timeout' });
});

test.each([
  ['detaches with a transaction error', 'amqp:transaction:rollback', TransactionRolledBackError],
  ['detaches for another reason', 'amqp:internal-error', TransactionInDoubtError],
  ['does not answer', undefined, TransactionInDoubtError],
])('a coordinator that %s during a commit', async (_, condition, type) => {
  const { transaction, answer, script, link } = await declared({ operationTimeout: 300 });
  const failure = failureOf(transaction.commit());
  await answer(undefined);
  if (condition) script.send({ kind: 'detach', handle: link.handle, closed: true, error: { condition } }, link.channel);
  expect(await failure).toBeInstanceOf(type);
});

test('a connection lost during a commit leaves it in doubt, and it is not sent again', async () => {
  const { transaction, answer, script, peer, connection } = await declared();
  const failure = failureOf(transaction.commit());
  await answer(undefined);
  script.hangUp();
  expect([(await failure).name, transaction.state]).toEqual(['TransactionInDoubtError', 'in-doubt']);
  const again = await peer.accept();
  await again.handshake();
  await connection.keeper.whenUp();
  void connection.close({ timeout: 100 });
  await again.expect('close');
});

test('a broker that refuses the coordinator has no transactions', async () => {
  const { connection, script } = await scripted();
  const failure = failureOf(connection.beginTransaction());
  const channel = await script.acceptSession();
  script.send({ kind: 'end', error: { condition: 'amqp:not-implemented' } }, channel);
  expect(await failure).toBeInstanceOf(UnsupportedError);
});

test.each<[string, (sender: any, options: object) => Promise<void>]>([
  ['send', (sender, options) => sender.send({ body: Symbol() }, options)],
  ['sendEncoded', (sender, options) => sender.sendEncoded(Buffer.alloc(1), { ...options, tag: Buffer.alloc(33) })],
  ['sendStream', (sender, options) => sender.sendStream({ ttl: 'long' }, [], options)],
  ['sendBatch', (sender, options) => sender.sendBatch([{ body: Symbol() }], options)],
])('a %s that is refused at the call rolls back', async (_, refused) => {
  const { broker, connection, sender } = await withLinks();
  const work = (transaction) => {
    void sender.send(json(1), { transaction });
    void failureOf(refused(sender, { transaction }));
  };
  expect(await failureOf(connection.transaction(work))).toBeInstanceOf(TransactionRolledBackError);
  expect(broker.counts('out')!.ready).toBe(0);
});

test('a send that follows from one that nobody awaits joins the transaction', async () => {
  const { broker, connection, sender } = await withLinks();
  await connection.transaction((transaction) => {
    void sender.send(json(1), { transaction }).then(() => sender.send(json(2), { transaction }));
  });
  expect(broker.counts('out')!.ready).toBe(2);
});

test("a transaction that begins as its connection ends fails with that connection's error", async () => {
  const { connection } = await scripted();
  const physical = connection.keeper.physical!;
  const beginning = failureOf(connection.beginTransaction());
  void physical.close({ timeout: 0 });
  expect(await beginning).toBe(physical.error);
});

test('a second rollback waits for the one that is under way', async () => {
  const transaction = await (await open((await startBroker()).url)).beginTransaction();
  const first = transaction.rollback();
  await transaction.rollback();
  expect(transaction.state).toBe('rolled-back');
  await first;
});
