import { describe, expect, test } from '@jest/globals';
import { DRIVERS, eventually, onRealDatabases, startDatabase } from '../support/databases.js';
import { openStore, outputs } from '../support/message-store.js';

describe.each(DRIVERS)('$name', (target) => {
  async function start() {
    const db = await startDatabase(target);
    const { database, run } = await db.connect();
    const first = await openStore(database);
    await first.store.close({ timeout: 10_000 });
    const numbers = (count: number) =>
      target.family === 'postgres' ? `generate_series(1, ${count}) AS seq` : `seq_1_to_${count}`;
    const id = target.family === 'postgres' ? 'int4send(seq)' : 'seq';
    /** Rows that were handled long ago. */
    const fill = (count: number, dueAt: string) =>
      db.rows(`INSERT INTO ${db.table} (id, connection, handled_at, due_at)
        SELECT ${id}, 'default', TIMESTAMP '2000-01-01 00:00:00', ${dueAt} FROM ${numbers(count)}`);
    return { db, database, run, fill, commit: first.commit };
  }

  test('the sweep goes on when the rows cannot be counted', async () => {
    const { db, database, commit } = await start();
    await commit('1', () => outputs('a'));
    await db.makeDue();
    const { adapter } = database;
    const query: typeof adapter.query = (tx, sql, parameters) =>
      sql.includes('AS total') ? Promise.reject(new Error('Too slow')) : adapter.query(tx, sql, parameters);
    const { store, sent } = await openStore({ ...database, adapter: { ...adapter, query } });
    await eventually(() => sent.items.length > 0 && store.health.error);
    expect([sent.items, store.health.error]).toEqual([['a'], 'Too slow']);
  });

  // PGlite is too slow for the one, and has no second connection for the other.
  if (!onRealDatabases) return;

  test('counting stops at 100,000 rows', async () => {
    const { database, fill } = await start();
    await fill(100_001, "TIMESTAMP '2100-01-01 00:00:00'");
    const { store } = await openStore(database);
    await eventually(() => store.health.unsent > 0);
    expect(store.health.unsent).toBe(100_000);
  });

  test('pruning goes on past a row that another instance has locked', async () => {
    const { db, database, run, fill } = await start();
    await fill(1200, 'NULL');
    const id = target.family === 'postgres' ? 'int4send(1)' : "'1'";
    const left = await database.adapter.transaction(
      async (tx) => {
        await run(tx, `SELECT 1 FROM ${db.table} WHERE id = ${id} FOR UPDATE`);
        await openStore(database);
        await eventually(async () => (await db.count()) <= 1);
        return db.count();
      },
      { isolation: undefined, signal: new AbortController().signal },
    );
    expect(left).toBe(1);
  });
});
