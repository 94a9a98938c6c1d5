import { describe, expect, test } from '@jest/globals';
import { defineDatabase, RowSetAsideError } from '../../lib/database/index.js';
import {
  AmqpRecordBuilder,
  ClosedError,
  MessageTooLargeError,
  TransactionError,
  TransactionInDoubtError,
} from '../../lib/index.js';
import { createApp, startClient } from '../support/app.js';
import { dataOf, startBroker, take, takeAll } from '../support/broker.js';
import { DRIVERS, eventually, startDatabase } from '../support/databases.js';
import { deferred, failureOf, Log } from '../support/events.js';

const DATABASE = { mode: 'database' } as const;

describe.each(DRIVERS)('$name', (target) => {
  async function start(options = {}, brokerOptions = {}) {
    const [broker, db] = await Promise.all([startBroker(brokerOptions), startDatabase(target)]);
    const { database, book } = await db.connect({ sendAttempts: 1 });
    const errors = new Log();
    const client = startClient(broker.url, {
      database,
      errorHooks: [{ onError: errors.add }],
      shutdownTimeout: 5000,
      ...options,
    });
    const bookAndEmit = (name: string) => (tx: unknown) => book(tx, name).then(() => void client.emit('out', name));
    return { broker, url: broker.url, db, database, book, client, errors, bookAndEmit };
  }

  test('writes and emits take effect together', async () => {
    const { url, db, client, bookAndEmit } = await start();
    expect(await client.transaction((tx) => bookAndEmit('a')(tx).then(() => 'result'), DATABASE)).toBe('result');
    expect([await db.booked(), (await take(url, 'out')).map(dataOf)]).toEqual([['a'], ['a']]);
  });

  test('neither takes effect if the work throws', async () => {
    const { url, db, client, bookAndEmit } = await start();
    await failureOf(
      client.transaction((tx) => bookAndEmit('a')(tx).then(() => Promise.reject(new Error('no'))), DATABASE),
    );
    expect([await db.booked(), await db.count(), await takeAll(url, 'out')]).toEqual([[], 0, []]);
  });

  test('a try that ends in a conflict leaves no emit behind', async () => {
    const { url, client } = await start();
    let runs = 0;
    await client.transaction(() => {
      client.emit('out', ++runs);
      if (runs === 1) throw Object.assign(new Error('deadlock detected'), { code: '40P01' });
    }, DATABASE);
    await client.close();
    expect((await takeAll(url, 'out')).map(dataOf)).toEqual([2]);
  });

  test('an unanswered commit whose row may have been pruned is in doubt, and is not run again', async () => {
    const { url, db, database, book } = await start();
    let runs = 0;
    const losingFirstCommit: typeof database.adapter = {
      ...database.adapter,
      async transaction(work, options) {
        let own: unknown;
        const result = await database.adapter.transaction((tx: unknown) => work((own = tx)), options);
        if (own !== first) return result;
        first = undefined;
        await eventually(async () => (await db.count()) === 0);
        throw new Error('Cut');
      },
    };
    let first: unknown;
    const settings = { ...database.settings, retention: 1 };
    const client = startClient(url, { database: defineDatabase(losingFirstCommit, settings) });
    const work = (tx: unknown) => (++runs === 1 && (first = tx), book(tx, 'a'));
    expect(await failureOf(client.transaction(work, DATABASE))).toBeInstanceOf(TransactionInDoubtError);
    expect(await db.booked()).toEqual(['a']);
  });

  test('an application starts and commits without a broker, and another sends what it has left', async () => {
    const { broker, db, database, book } = await start();
    await broker.stop();
    const first = await createApp(broker.url, [], { database, shutdownTimeout: 10 });
    await first.app.init();
    await first.client.transaction((tx) => book(tx, 'a').then(() => void first.client.emit('out', 'a')), DATABASE);
    await first.app.close();
    const { url } = await startBroker();
    await db.makeDue();
    await (await createApp(url, [], { database })).app.init();
    expect((await take(url, 'out')).map(dataOf)).toEqual(['a']);
  });

  test('an output keeps its fields and their types', async () => {
    const { url, client } = await start();
    const fields = { priority: 7, groupId: 'g', applicationProperties: { big: 2n ** 40n, raw: Buffer.from([0]) } };
    await client.transaction(
      () => void client.emit('out', new AmqpRecordBuilder('a').setOptions(fields).build()),
      DATABASE,
    );
    const [first] = await take(url, 'out');
    expect(first).toMatchObject({ ...fields, durable: true, subject: 'out', messageId: expect.any(String) });
  });

  test('a delayed emit arrives after a later one', async () => {
    const { url, client } = await start();
    await client.transaction(() => {
      client.emit('out', new AmqpRecordBuilder('delayed').setOptions({ delay: 2000 }).build());
      client.emit('out', 'at once');
    }, DATABASE);
    expect((await take(url, 'out', 2)).map(dataOf)).toEqual(['at once', 'delayed']);
  });

  test.each([
    ['is too large', new AmqpRecordBuilder(1).setOptions({ groupId: 'x'.repeat(2000) }), MessageTooLargeError],
    ['has a bad delay', new AmqpRecordBuilder(1).setOptions({ deliverAt: new Date(NaN) }), Error],
  ])('an emit that %s rolls the work back', async (_, record, type) => {
    const { db, client, book } = await start({ maxMessageSize: 1000 });
    const work = (tx: unknown) => book(tx, 'a').then(() => void client.emit('out', record.build()));
    expect(await failureOf(client.transaction(work, DATABASE))).toBeInstanceOf(type);
    expect(await db.booked()).toEqual([]);
  });

  test('an emit that the broker never takes is reported with its message, and holds up no other', async () => {
    const { url, client, errors } = await start({}, { maxMessageSize: 1000 });
    for (const data of ['x'.repeat(2000), 'small'])
      await client.transaction(() => void client.emit('out', data), DATABASE);
    const report = await errors.find(({ error }) => error instanceof RowSetAsideError);
    expect([report.scope, report.pattern, dataOf(report.message).length]).toEqual(['send', 'out', 2000]);
    expect((await take(url, 'out')).map(dataOf)).toEqual(['small']);
  });

  test.each(['database', 'deferred', 'broker'] as const)('a nested one in the mode %s is part of it', async (mode) => {
    const { url, client } = await start();
    const work = async (outer: unknown) => {
      const inner = await client.transaction((tx) => (client.emit('out', 'a'), tx), { mode });
      throw new Error(inner === outer ? 'the same' : 'none');
    };
    expect((await failureOf(client.transaction(work, DATABASE))).message).toBe(
      mode === 'database' ? 'the same' : 'none',
    );
    expect(await takeAll(url, 'out')).toEqual([]);
  });

  test.each(['deferred', 'broker'] as const)('it cannot be part of one in the mode %s', async (mode) => {
    const { db, client, bookAndEmit } = await start();
    const error = await failureOf(client.transaction(() => client.transaction(bookAndEmit('a'), DATABASE), { mode }));
    expect([error.constructor, await db.booked()]).toEqual([TransactionError, []]);
  });

  test('closing waits for one that is under way, and sends its emits', async () => {
    const { url, client, bookAndEmit } = await start();
    const [begun, resume] = [deferred(), deferred()];
    const running = client.transaction(
      (tx) => (begun.resolve(), resume.promise.then(() => bookAndEmit('a')(tx))),
      DATABASE,
    );
    await begun.promise;
    const closing = client.close();
    resume.resolve();
    await Promise.all([running, closing]);
    expect((await takeAll(url, 'out')).map(dataOf)).toEqual(['a']);
  });

  test('closing waits for one that has only just been called', async () => {
    const { url, client, bookAndEmit } = await start();
    await Promise.all([client.transaction(bookAndEmit('a'), DATABASE), client.close()]);
    expect((await takeAll(url, 'out')).map(dataOf)).toEqual(['a']);
  });

  test('one that is called just after close() starts no sweep that outlives the client', async () => {
    const { client } = await start();
    const [, error] = await Promise.all([client.close(), failureOf(client.transaction(() => {}, DATABASE))]);
    expect(error).toBeInstanceOf(ClosedError);
  });

  test('closing ends the tries to reach the database, and a later connect has its own', async () => {
    const { url, database } = await start();
    const tried = deferred();
    let isDown = true;
    const adapter: typeof database.adapter = {
      ...database.adapter,
      transaction: (work, options) =>
        isDown ? (tried.resolve(), Promise.reject(new Error('Down'))) : database.adapter.transaction(work, options),
    };
    const client = startClient(url, {
      database: defineDatabase(adapter, database.settings),
      errorHooks: [{ onError() {} }],
    });
    const first = failureOf(client.connect());
    await tried.promise;
    await client.close();
    const second = client.connect();
    expect(await first).toBeInstanceOf(ClosedError);
    isDown = false;
    await second;
    await client.transaction(() => void client.emit('out', 'a'), DATABASE);
    expect((await take(url, 'out')).map(dataOf)).toEqual(['a']);
  });

  test('a closed client begins none', async () => {
    const { client } = await start();
    await client.close();
    expect(await failureOf(client.transaction(() => {}, DATABASE))).toBeInstanceOf(ClosedError);
  });
});

test('without the option database it says so', async () => {
  const error = await failureOf(startClient('amqp://127.0.0.1:1').transaction(() => {}, DATABASE));
  expect(error.message).toContain('needs the option database');
});
