import { AsyncLocalStorage } from 'node:async_hooks';
import { promisify } from 'node:util';
import { describe, expect, test } from '@jest/globals';
import { ConfigurationError, TransactionError } from '../../lib/client/index.js';
import { hold } from '../../lib/database/adapters/lease.js';
import * as adapters from '../../lib/database/index.js';
import { later } from '../support/cleanup.js';
import { eventually, startDatabase, TARGETS } from '../support/databases.js';
import { deferred, failureOf, range } from '../support/events.js';
import { openStore, outputs, rowId } from '../support/message-store.js';

describe.each(TARGETS)('$name', (target) => {
  async function start(options = {}) {
    const db = await startDatabase(target);
    const app = await db.connect(options);
    return { db, ...app, ...(await openStore(app.database)) };
  }

  test("the work gets the library's own transaction object", async () => {
    const { handle, isOwn } = await start();
    let wasOwn = false;
    await handle('1', (tx) => void (wasOwn = isOwn(tx)));
    expect(wasOwn).toBe(true);
  });

  test('a duplicate does not run the work', async () => {
    const { db, handle, book, sent } = await start();
    for (const name of ['first', 'second']) await handle('1', (tx) => book(tx, name).then(() => outputs(name)));
    expect([await db.booked(), sent.items]).toEqual([['first'], ['first']]);
  });

  test('a duplicate gets the stored replies', async () => {
    const { handle } = await start();
    const replies = [Buffer.from([0, 255]), Buffer.alloc(100_000, 7)];
    await handle('1', () => ({ replies }));
    expect((await handle('1', () => ({}))).storedReplies).toEqual(replies);
  });

  test('work that throws leaves neither its writes nor a row', async () => {
    const { db, handle, book } = await start();
    const error = new Error('no');
    expect(await failureOf(handle('1', (tx) => book(tx, 'a').then(() => Promise.reject(error))))).toBe(error);
    expect([await db.booked(), await db.count()]).toEqual([[], 0]);
  });

  test('a batch runs for those of its messages that are new', async () => {
    const { db, store, handle, signal } = await start();
    await handle('2', () => ({}));
    let ran: string[] = [];
    const work = async (_: unknown, fresh: ReadonlySet<string>) => ((ran = [...fresh].sort()), outputs());
    await store.handleOnce(['3', '2', '1', '3'].map(rowId), work, { signal, timeout: undefined, lockWaits: 0 });
    expect([ran, await db.count('claim IS NULL')]).toEqual([['1', '3'].map(rowId), 3]);
  });

  test('a batch keeps its outputs in one row', async () => {
    const { db, store, broker, signal } = await start();
    broker.isUp = false;
    await store.handleOnce(['1', '2'].map(rowId), async () => outputs('a'), { signal, timeout: 20_000, lockWaits: 0 });
    expect([await db.count('outputs IS NOT NULL'), await db.count('due_at IS NOT NULL')]).toEqual([1, 1]);
  });

  test('a pool of one connection serves many messages at once', async () => {
    const { db, handle, book, sent } = await start({ poolSize: 1 });
    await Promise.all(range(20).map((n) => handle(n, (tx) => book(tx, n).then(() => outputs(`${n}`)))));
    expect([(await db.booked()).length, sent.items.length]).toEqual([20, 20]);
  });

  test('work that is given up is rolled back, and frees its connection', async () => {
    const { db, commit, handle, book } = await start({ poolSize: 1 });
    const stop = new AbortController();
    const hang = (tx: unknown) => book(tx, 'hung').then(() => (stop.abort(new Error('too long')), deferred().promise));
    expect((await failureOf(commit('1', hang, { signal: stop.signal }))).message).toBe('too long');
    await handle('1', (tx) => book(tx, 'again'));
    expect(await db.booked()).toEqual(['again']);
  });

  test.each(['committed', 'failed'])('a statement after a transaction that %s is refused', async (end) => {
    const { db, handle, book } = await start();
    let kept: unknown;
    await handle('1', (tx) => ((kept = tx), end === 'failed' && Promise.reject(new Error('no')))).catch(() => {});
    await failureOf(book(kept, 'late'));
    expect(await db.booked()).toEqual([]);
  });

  test('what another process has left unsent is swept, and marked', async () => {
    const { db, commit, sent } = await start();
    await commit('1', () => outputs('a', 'b'));
    await db.makeDue();
    expect(await sent.count(2)).toEqual(['a', 'b']);
    await eventually(async () => (await db.count('outputs IS NULL AND due_at IS NULL')) === 1);
  });

  test('old rows are pruned', async () => {
    const { db, database, handle } = await start();
    await handle('1', () => ({}));
    await db.age(8);
    await openStore(database);
    await eventually(async () => (await db.count()) === 0);
  });

  test('work that rolls back by itself does not pass for a success', async () => {
    const { db, handle, book, run, sent } = await start();
    const work = async (tx: unknown) => (await book(tx, 'a'), await run(tx, 'ROLLBACK'), outputs('a'));
    expect((await failureOf(handle('1', work))).message).toContain('ended before its work did');
    expect([await db.count(), sent.items]).toEqual([0, []]);
  });

  test.each([1020, 1213, '1205', 40001])("an application's error with the code %j is no conflict", async (code) => {
    const { handle } = await start();
    const error = Object.assign(new Error('Not enough money'), { code });
    expect(await failureOf(handle('1', () => Promise.reject(error)))).toBe(error);
  });

  if (target.library === 'pglite') {
    test("work that calls its transaction's rollback() has not lost its connection", async () => {
      const { db, handle, book } = await start();
      const work = async (tx: any) => void (await book(tx, 'a'), await tx.rollback(), await book(tx, 'b'));
      expect((await failureOf(handle('1', work))).message).toContain('Do not commit or roll back');
      expect([await db.booked(), await db.count()]).toEqual([[], 0]);
    });
  }

  if (target.library === 'kysely') {
    test.each(['latest', 'early'])('with the %s release, work that is given up writes nothing more', async (name) => {
      const { Kysely, MysqlDialect, PostgresDialect, CamelCasePlugin } = (
        (await import('./libraries/libraries.mjs')).KYSELY_RELEASES as any
      )[name];
      const db = await startDatabase(target);
      const { pool } = await db.connect();
      const dialect = new (target.family === 'postgres' ? PostgresDialect : MysqlDialect)({ pool });
      const kysely = new Kysely({ dialect, plugins: [new CamelCasePlugin()] });
      later(() => kysely.destroy());
      const { commit } = await openStore(adapters.kyselyDatabase(kysely, { pool, table: db.table, migrate: true }));
      const [stop, ended] = [new AbortController(), deferred<PromiseSettledResult<unknown>[]>()];
      const work = async (tx: any) => {
        const book = (on: any) => on.insertInto(db.bookings).values({ name: 'a' }).execute();
        expect(tx.selectFrom('someTable').selectAll().compile().sql).toContain('some_table');
        const queued = [book(tx), book(tx), book(tx.withoutPlugins())];
        stop.abort(new Error('too long'));
        ended.resolve(await Promise.allSettled([...queued, queued[0].then(() => book(tx))]));
      };
      expect((await failureOf(commit('1', work, { signal: stop.signal }))).message).toBe('too long');
      expect([(await ended.promise).at(-1)!.status, await db.booked()]).toEqual(['rejected', []]);
    });
  }

  if (target.library === 'typeOrm') {
    test.each(['fails', 'ends'])('work that %s while a nested transaction is open commits nothing', async (how) => {
      const { db, handle, book } = await start({ poolSize: 1 });
      const [inside, resume] = [deferred(), deferred()];
      const work = async (tx: any) => {
        await book(tx, 'outer');
        tx.transaction(() => (inside.resolve(), resume.promise)).catch(() => {});
        await inside.promise;
        if (how === 'fails') throw new Error('no');
      };
      expect(await failureOf(handle('1', work))).not.toBeInstanceOf(adapters.DatabaseError);
      resume.resolve();
      await handle('2', (tx) => book(tx, 'next'));
      expect(await db.booked()).toEqual(['next']);
    });
  }

  if (target.library === 'mysql2') {
    test.each([
      ['a prepared statement', (_: any, statement: any) => statement.execute()],
      ['commit()', (tx: any) => tx.commit()],
      ['a callback on the inner connection', (tx: any) => promisify(tx.connection.query)('SELECT 1')],
      ['a stream of the inner connection', async (tx: any) => tx.connection.query('SELECT 1').stream()],
      ['promise() of the inner connection', (tx: any) => tx.connection.promise().query('SELECT 1')],
    ])('%s after its transaction is refused', async (_, late) => {
      const { db, handle } = await start();
      let kept: [unknown, unknown];
      const insert = `INSERT INTO ${db.bookings} VALUES ('late')`;
      await handle('1', async (tx: any) => void (kept = [tx, await tx.prepare(insert)]));
      expect(await failureOf(late(...kept!))).toBeInstanceOf(TransactionError);
      expect(await db.booked()).toEqual([]);
    });

    test('the inner connection streams rows and prepares statements in the transaction', async () => {
      const { handle, book, db } = await start();
      const select = `SELECT name FROM ${db.bookings}`;
      const seen: unknown[] = [];
      await handle('1', async (tx: any) => {
        await book(tx, 'a');
        seen.push(await tx.connection.query(select).stream().toArray());
        seen.push((await (await tx.connection.promise().prepare(select)).execute())[0]);
      });
      expect(seen).toEqual([[{ name: 'a' }], [{ name: 'a' }]]);
    });

    test('work that disposes of its connection does not let another transaction commit its writes', async () => {
      const { db, handle, book, source } = await start({ poolSize: 2 });
      const work = async (tx: any) => {
        await book(tx, 'a');
        await tx[Symbol.asyncDispose]();
        await source.query('COMMIT');
        throw new Error('no');
      };
      await failureOf(handle('1', work));
      expect(await db.booked()).toEqual([]);
    });
  }

  if (['pg', 'mysql2'].includes(target.library)) {
    test("a statement's callback runs in the async context of its caller", async () => {
      const { handle } = await start();
      const [storage, seen] = [new AsyncLocalStorage(), deferred<unknown>()];
      await handle('1', async (tx: any) => {
        const connection = target.library === 'pg' ? tx : tx.connection;
        storage.run('own', () => void connection.query('SELECT 1', () => seen.resolve(storage.getStore())));
        await seen.promise;
      });
      expect(await seen.promise).toBe('own');
    });
  }

  if (target.family !== 'postgres') return;

  if (['pg', 'typeOrm', 'drizzle'].includes(target.library)) {
    test('a transaction that is given up while it waits for a lock leaves no session on the server', async () => {
      const { db, commit, run } = await start();
      const [locked, unlock, stop] = [deferred(), deferred(), new AbortController()];
      const lock = (tx: unknown) => run(tx, `LOCK TABLE ${db.bookings}`);
      const waiters = () =>
        db.rows(`SELECT 1 FROM pg_locks WHERE relation = '${db.bookings}'::regclass AND NOT granted`);
      const holder = commit('1', (tx) => lock(tx).then(() => (locked.resolve(), unlock.promise)));
      await locked.promise;
      const waiter = failureOf(commit('2', lock, { signal: stop.signal }));
      await eventually(async () => (await waiters()).length === 1);
      stop.abort(new Error('too long'));
      expect((await waiter).message).toBe('too long');
      await eventually(async () => (await waiters()).length === 0).finally(unlock.resolve);
      await holder;
    });
  }

  if (!['kysely', 'prisma'].includes(target.library)) {
    test("a statement that fails after the transport's last one does not pass for a success", async () => {
      const { db, store, book, run } = await start();
      const work = async (tx: unknown) => {
        await book(tx, 'a');
        const leftBehind = run(tx, 'SELECT pg_sleep(0.05)::text').then(() => run(tx, 'SELECT 1 / 0'));
        leftBehind.catch(() => {});
        return outputs();
      };
      const [{ status }] = await Promise.allSettled([store.transact(work)]);
      expect(await db.booked()).toEqual(status === 'fulfilled' ? ['a'] : []);
    });
  }

  test('a trigger that refuses the commit with a state of its own is the fault of the work', async () => {
    const { db, handle, book } = await start();
    const name = `${db.bookings}_check`;
    await db.rows(
      `CREATE FUNCTION ${name}() RETURNS trigger AS 'BEGIN RAISE SQLSTATE ''LE001''; END' LANGUAGE plpgsql`,
    );
    await db.rows(`CREATE CONSTRAINT TRIGGER ${name} AFTER INSERT ON ${db.bookings} INITIALLY DEFERRED
      FOR EACH ROW EXECUTE FUNCTION ${name}()`);
    expect(await failureOf(handle('1', (tx) => book(tx, 'a')))).not.toBeInstanceOf(adapters.DatabaseError);
  });

  test('work that swallows a failed statement does not pass for a success', async () => {
    const { db, handle, book, run } = await start();
    const work = async (tx: unknown) => void (await book(tx, 'a'), await run(tx, 'SELECT 1 / 0').catch(() => {}));
    const error = await failureOf(handle('1', work));
    expect([error.constructor, error.message]).toEqual([TransactionError, expect.stringContaining('savepoint')]);
    expect([await db.booked(), await db.count()]).toEqual([[], 0]);
  });

  test('work that begins another transaction does not get that one committed', async () => {
    const { db, handle, book, run } = await start();
    const work = async (tx: unknown) => void (await run(tx, 'ROLLBACK'), await run(tx, 'BEGIN'), await book(tx, 'a'));
    expect((await failureOf(handle('1', work))).message).toContain('Do not commit or roll back');
    expect([await db.booked(), await db.count()]).toEqual([[], 0]);
  });

  test('work that commits by itself is never taken as handled', async () => {
    const { handle, run } = await start();
    await failureOf(handle('1', (tx) => run(tx, 'COMMIT').then(() => outputs('a'))));
    expect((await failureOf(handle('1', () => ({})))).message).toContain(`delete the row with the id 0x${rowId('1')}`);
  });

  test('a constraint that fails at the commit is the fault of the work', async () => {
    const { db, handle, book } = await start();
    await db.rows(`ALTER TABLE ${db.bookings} ADD UNIQUE (name) DEFERRABLE INITIALLY DEFERRED`);
    const error = await failureOf(handle('1', (tx) => book(tx, 'a').then(() => book(tx, 'a'))));
    expect(error).not.toBeInstanceOf(adapters.DatabaseError);
    expect(await db.count()).toBe(0);
  });
});

test.each([
  ['steps', ['cancel', 'destroy']],
  ['commit', ['destroy']],
])('a transaction that is given up during its %s ends with %j', async (during, expected) => {
  const [calls, stop] = [[] as string[], new AbortController()];
  const note = (name: string) => async () => void calls.push(name);
  const holding = {
    rollBack: note('rollBack'),
    cancel: note('cancel'),
    release: note('release'),
    destroy: note('destroy'),
  };
  const phase = (name: string) => async () => void (name === during && stop.abort());
  await hold(holding, stop.signal, phase('steps'), phase('commit'));
  expect(calls).toEqual(expected);
});

test.each(['pg', 'mysql2', 'pglite', 'typeOrm', 'kysely', 'drizzle', 'prisma', 'define'])(
  '%sDatabase says what it needs when it is given something else',
  (name) => {
    for (const wrong of [undefined, 'postgres://localhost', {}]) {
      expect(() => (adapters as any)[`${name}Database`](wrong)).toThrow(`${name}Database needs`);
    }
  },
);

test.each([{ table: 'a; DROP TABLE b' }, { retention: 0 }, { migrat: true }, { isolation: 'none' }])(
  'the option %j is refused',
  (options) => {
    const adapter = { transaction() {}, query() {} };
    expect(() => adapters.defineDatabase(adapter as any, options as any)).toThrow(ConfigurationError);
  },
);
