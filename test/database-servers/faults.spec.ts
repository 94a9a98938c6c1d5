// What only a server can show: races, cuts and conflicts.
import { describe, expect, test } from '@jest/globals';
import { MessageTooLargeError, TransactionInDoubtError } from '../../lib/client/index.js';
import { DatabaseError } from '../../lib/database/index.js';
import { later } from '../support/cleanup.js';
import { DRIVERS, eventually, startDatabase, TARGETS, type Target } from '../support/databases.js';
import { deferred, failureOf, Log, range } from '../support/events.js';
import { openStore, outputs, rowId } from '../support/message-store.js';
import { startTcpProxy } from '../support/tcp-proxy.mjs';

async function start(target: Target, options = {}) {
  const db = await startDatabase(target);
  const proxy = await startTcpProxy(target.url);
  later(proxy.stop);
  const app = await db.connect({ url: proxy.url, ...options });
  return { db, proxy, ...app, ...(await openStore(app.database)) };
}

/** Work for two transactions that lock two rows in opposite orders. `around` gets the statement that may deadlock. */
async function deadlocking({ db, run }: Awaited<ReturnType<typeof start>>, around = (step: Promise<unknown>) => step) {
  const locks = `${db.bookings}_locks`;
  await db.rows(`CREATE TABLE ${locks} (id int PRIMARY KEY, n int)`);
  await db.rows(`INSERT INTO ${locks} VALUES (0, 0), (1, 0)`);
  const holding = new Log();
  return async (tx: unknown, own: number) => {
    await run(tx, `UPDATE ${locks} SET n = n + 1 WHERE id = ${own}`);
    holding.add(own);
    await holding.count(2);
    await around(run(tx, `UPDATE ${locks} SET n = n + 1 WHERE id = ${1 - own}`));
  };
}

describe.each(TARGETS)('$name', (target) => {
  test('instances that get the same messages at once run each once', async () => {
    const db = await startDatabase(target);
    const instances = range(3).map(async () => {
      const { database, book } = await db.connect();
      const { commit } = await openStore(database);
      await Promise.all(range(30).map((n) => commit(n, (tx) => book(tx, n))));
    });
    await Promise.all(instances);
    expect(await db.booked()).toEqual(range(30).map(String).sort());
  });

  test('a connection that is lost during the work is a fault, whatever the work makes of it', async () => {
    const { db, proxy, store, book } = await start(target);
    let runs = 0;
    await store.transact(async (tx) => {
      await book(tx, 'a');
      if (runs++ === 0) proxy.cut();
      await book(tx, 'b').catch(() => Promise.reject(new Error('Could not book')));
      return outputs();
    });
    expect([runs, await db.booked()]).toEqual([2, ['a', 'b']]);
  });

  test("another service's lost connection is the fault of the work", async () => {
    const { handle } = await start(target);
    const error = Object.assign(new Error('socket hang up'), { code: 'ECONNRESET' });
    expect(await failureOf(handle('1', () => Promise.reject(error)))).toBe(error);
  });

  test.each([
    ['after', 1],
    ['before', 2],
  ])('a commit that is cut %s it takes effect is resolved by the row', async (how, expectedRuns) => {
    const { db, proxy, store, book, sent } = await start(target);
    let runs = 0;
    proxy.spoilCommit('spoilt', how);
    await store.transact((tx) => book(tx, 'spoilt').then(() => outputs(`run ${++runs}`)));
    expect([await db.booked(), await sent.count(1)]).toEqual([['spoilt'], [`run ${expectedRuns}`]]);
  });

  test('the loser of a deadlock is run again', async () => {
    const app = await start(target);
    const lockBoth = await deadlocking(app);
    let runs = 0;
    const work = (own: number) => async (tx: unknown) => (
      runs++,
      await app.book(tx, own),
      await lockBoth(tx, own),
      outputs()
    );
    await Promise.all([0, 1].map((own) => app.store.transact(work(own))));
    expect([runs, await app.db.booked()]).toEqual([3, ['0', '1']]);
  });

  test('at the level serializable, work that conflicts is run again', async () => {
    const { db, store, run } = await start(target, { isolation: 'serializable' });
    const reading = new Log();
    const work = async (tx: unknown) => {
      reading.add(await run(tx, `SELECT count(*) FROM ${db.bookings}`));
      await reading.count(2);
      await run(tx, `INSERT INTO ${db.bookings} SELECT concat('after ', count(*)) FROM ${db.bookings}`);
      return outputs();
    };
    await Promise.all([store.transact(work), store.transact(work)]);
    expect(await db.booked()).toEqual(['after 0', 'after 1']);
  });

  if (target.family === 'mysql' && !['kysely', 'prisma'].includes(target.library)) {
    test("a deadlock between the transport's last statements does not pass for a success", async () => {
      const { db, store, book, run } = await start(target);
      const locks = `${db.bookings}_locks`;
      await db.rows(`CREATE TABLE ${locks} (id int PRIMARY KEY)`);
      const insert = (tx: unknown, ids: number[]) =>
        run(tx, `INSERT IGNORE INTO ${locks} VALUES (${ids.join('), (')})`);
      const holding = new Log();
      // The transaction that has written less loses.
      const winner = store.transact(async (tx) => {
        holding.add(await insert(tx, range(50)));
        await holding.count(2);
        return insert(tx, [-1]).then(() => outputs());
      });
      await holding.count(1);
      await store.transact(async (tx) => {
        await book(tx, 'a');
        holding.add(await insert(tx, [-1]));
        const leftBehind = run(tx, 'SELECT SLEEP(0.05)').then(() => insert(tx, [0]));
        leftBehind.catch(() => {});
        return outputs();
      });
      await winner;
      expect(await db.booked()).toEqual(['a']);
    });
  }

  if (target.family !== 'postgres') return;

  test("a statement that outlasts the work's timeout does not keep the row locked", async () => {
    const { db, commit, handle, run, book } = await start(target);
    const signal = AbortSignal.timeout(300);
    await failureOf(commit('1', (tx) => run(tx, 'SELECT pg_sleep(600)::text'), { signal, timeout: 300 }));
    await handle('1', (tx) => book(tx, 'again'));
    expect(await db.booked()).toEqual(['again']);
  });
});

describe.each(DRIVERS)('$name', (target) => {
  test('handlers leave one connection of the pool for others', async () => {
    const { commit, source } = await start(target, { poolSize: 2 });
    const answers = new Log();
    await Promise.all(range(8).map((n) => commit(n, async () => answers.add(await source.query('SELECT 1')))));
    expect(answers.items).toHaveLength(8);
  });

  test('jobs and other connections leave it too', async () => {
    const { store, database, source } = await start(target, { poolSize: 2 });
    const other = await openStore({ ...database, adapter: { ...database.adapter } }, 'other');
    const answers = new Log();
    const work = async () => (answers.add(await source.query('SELECT 1')), outputs());
    await Promise.all(range(4).flatMap((n) => [store.transact(work), other.commit(n, work)]));
    expect(answers.items).toHaveLength(8);
  });

  test('a transaction of its own within another takes that connection', async () => {
    const { db, store, commit, book } = await start(target, { poolSize: 2 });
    await commit('1', () => store.transact((tx) => book(tx, 'inner').then(() => outputs())));
    expect(await db.booked()).toEqual(['inner']);
  });

  test('a handler that hangs holds up neither the marks nor the sweep', async () => {
    const { db, commit, sent } = await start(target);
    const [begun, release] = [deferred(), deferred()];
    const hung = commit('hung', () => (begun.resolve(), release.promise));
    await begun.promise;
    await commit('left', () => outputs('a'));
    expect(await sent.count(1)).toEqual(['a']);
    release.resolve();
    await hung;
    expect(await db.count()).toBe(2);
  });

  test('a batch that hangs with the row of a duplicate does not hold up the marks of other rows', async () => {
    const { db, store, commit, handle, signal } = await start(target, { timeout: 1000 });
    const first = await commit('1', () => outputs('a'));
    const [begun, release] = [deferred(), deferred<ReturnType<typeof outputs>>()];
    later(() => release.resolve(outputs()));
    const work = () => (begun.resolve(), release.promise);
    const batch = store.handleOnce(['1', '2'].map(rowId), work, { signal, timeout: undefined, lockWaits: 0 });
    await begun.promise;
    await first.deliver({ inOrder: false, signal });
    await handle('3', () => outputs('b'));
    await eventually(async () => (await db.count('outputs IS NOT NULL')) === 1);
    release.resolve(outputs());
    await batch;
    await eventually(async () => (await db.count('outputs IS NOT NULL')) === 0);
    expect(await db.count()).toBe(3);
  });

  test('an exhausted pool is a fault that says so', async () => {
    const { commit, source } = await start(target, { poolSize: 1, timeout: 1000 });
    const taken = await (source.connect?.() ?? source.getConnection());
    const error = await failureOf(commit('1', () => ({})));
    taken.release();
    expect([error.fault, error.message]).toEqual(['unavailable', expect.stringContaining('pool may be exhausted')]);
  });

  test.each([
    ['after', 1],
    ['before', 2],
  ])("a handler's commit that is cut %s it takes effect is resolved by the next try", async (how, expectedRuns) => {
    const { db, proxy, handle, book, sent } = await start(target);
    let runs = 0;
    const work = (tx: unknown) => book(tx, 'spoilt').then(() => outputs(`run ${++runs}`));
    proxy.spoilCommit('spoilt', how);
    expect((await failureOf(handle('1', work))).fault).toBe('unanswered');
    await handle('1', work);
    expect([await db.booked(), await sent.count(1)]).toEqual([['spoilt'], [`run ${expectedRuns}`]]);
  });

  test('a commit that cannot be asked about is in doubt', async () => {
    const { proxy, store, book } = await start(target, { poolSize: 1, timeout: 1000 });
    proxy.spoilCommit('spoilt', 'after');
    const work = (tx: unknown) => book(tx, 'spoilt').then(() => (proxy.refuseNew(), outputs()));
    expect(await failureOf(store.transact(work))).toBeInstanceOf(TransactionInDoubtError);
  });

  test('a deadlock that the work swallows commits nothing of it', async () => {
    const app = await start(target);
    const lockBoth = await deadlocking(app, (step) => step.catch(() => {}));
    const work = (own: number) => (tx: unknown) => lockBoth(tx, own).then(() => app.book(tx, own));
    const results = await Promise.allSettled([0, 1].map((own) => app.commit(own, work(own))));
    const winners = results.flatMap(({ status }, own) => (status === 'fulfilled' ? [`${own}`] : []));
    expect([winners.length, await app.db.booked()]).toEqual([1, winners]);
  });

  test('a database that cannot be reached fails start-up', async () => {
    const db = await startDatabase(target);
    const proxy = await startTcpProxy(target.url);
    later(proxy.stop);
    proxy.refuseNew();
    const { database } = await db.connect({ url: proxy.url, timeout: 200 });
    expect(await failureOf(openStore(database))).toBeInstanceOf(DatabaseError);
  });

  if (target.family === 'postgres') {
    test('a commit that vanishes on a silent connection is resolved by the row', async () => {
      const { db, proxy, store, book } = await start(target, { timeout: 1000 });
      let runs = 0;
      proxy.spoilCommit('spoilt', 'silent');
      await store.transact((tx) => book(tx, 'spoilt').then(() => (runs++, outputs())));
      expect([runs, await db.booked()]).toEqual([2, ['spoilt']]);
    });

    test('at the level serializable, the rows of neighbouring ids do not conflict', async () => {
      const { db, commit } = await start(target, { isolation: 'serializable', poolSize: 9 });
      const begun = new Log();
      await Promise.all(range(8).map((n) => commit(n, () => (begun.add(n), begun.count(8).then(() => ({}))))));
      expect(await db.count()).toBe(8);
    });
  } else {
    test('outputs beyond max_allowed_packet fail the work rather than the connection', async () => {
      const { handle } = await start(target);
      expect(await failureOf(handle('1', () => outputs('x'.repeat(13 * 2 ** 20))))).toBeInstanceOf(
        MessageTooLargeError,
      );
    });
  }
});
