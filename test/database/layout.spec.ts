import { describe, expect, test } from '@jest/globals';
import { ConfigurationError, Uuid } from '../../lib/client/index.js';
import { tableSql } from '../../lib/database/index.js';
import { postgres } from '../../lib/database/table/postgres.js';
import { DRIVERS, eventually, startDatabase } from '../support/databases.js';
import { failureOf, range } from '../support/events.js';
import { openStore, outputs } from '../support/message-store.js';

describe.each(DRIVERS)('$name', (target) => {
  const comment = (table: string, text: string) =>
    target.family === 'postgres'
      ? `COMMENT ON TABLE ${table} IS '${text}'`
      : `ALTER TABLE ${table} COMMENT = '${text}'`;

  test('a missing table fails start-up with the command that prints its SQL', async () => {
    const db = await startDatabase(target);
    const error = await failureOf(openStore((await db.connect({ migrate: false })).database));
    expect(error).toBeInstanceOf(ConfigurationError);
    expect(error.message).toContain(`npx nestjs-amqp10 sql ${target.family} --table ${db.table}`);
  });

  test('the printed SQL makes a table that start-up takes', async () => {
    const db = await startDatabase(target);
    for (const statement of tableSql(target.family, { table: db.table })) await db.rows(statement);
    await (await openStore((await db.connect({ migrate: false })).database)).handle('1', () => ({}));
    expect(await db.count()).toBe(1);
  });

  test('a newer table fails start-up, even with migrate', async () => {
    const db = await startDatabase(target);
    const { database } = await db.connect();
    await openStore(database);
    await db.rows(comment(db.table, 'nestjs-amqp10 layout 2'));
    expect((await failureOf(openStore(database))).message).toMatch(/layout 2.*Upgrade nestjs-amqp10/);
  });

  test("another's table of that name is left alone", async () => {
    const db = await startDatabase(target);
    const { database } = await db.connect({ table: db.bookings });
    expect((await failureOf(openStore(database))).message).toContain('give the option table another name');
  });

  test('instances that migrate at once all start', async () => {
    const db = await startDatabase(target);
    const apps = await Promise.all(range(6).map(() => db.connect()));
    const stores = await Promise.all(apps.map(({ database }) => openStore(database)));
    await Promise.all(stores.map(({ handle }, index) => handle(index, () => ({}))));
    expect(await db.count()).toBe(6);
  });

  test('the table may be in a schema', async () => {
    const db = await startDatabase(target);
    await db.rows(`CREATE SCHEMA ${db.table}`);
    const { database } = await db.connect({ table: `${db.table}.Order`, retention: 1 });
    await (await openStore(database)).handle('1', () => outputs('a'));
    const name = target.family === 'postgres' ? '"Order"' : '`Order`';
    await eventually(async () => (await db.rows(`SELECT 1 FROM ${db.table}.${name}`)).length === 0);
  });

  test('ids that differ in any way are different messages', async () => {
    const db = await startDatabase(target);
    const { handle } = await openStore((await db.connect()).database);
    const uuid = new Uuid('123e4567-e89b-12d3-a456-426614174000');
    const long = 'x'.repeat(10_000);
    const ids = [
      ...['a', 'A', 'a ', 'a\0', '\0', 'á', 'a\u0301', '\ud800', '\ud801', '\ufffd', "'; DROP TABLE x; --", '$1?'],
      ...['1', 1n, Buffer.from('1'), '31', 2n ** 64n - 1n, 2n ** 64n - 2n, uuid, String(uuid), uuid.bytes],
      ...[`${long}a`, `${long}A`, Buffer.from(`${long}a`), 'x'.repeat(64), 'x'.repeat(65)],
    ];
    let runs = 0;
    for (const id of [...ids, ...ids]) await handle(id, () => void runs++);
    expect(runs).toBe(ids.length);
  });

  if (target.family === 'postgres') {
    test('many rows are found by the index, also in a table that is small enough to scan', async () => {
      const db = await startDatabase(target);
      const { database } = await db.connect();
      await openStore(database);
      await db.rows(`INSERT INTO ${db.table} (id, connection) SELECT int4send(n), '' FROM generate_series(1, 5000) n`);
      await db.rows(`ANALYZE ${db.table}`);
      const among = postgres.among(range(500).map((n) => n.toString(16).padStart(8, '0')));
      const text = `EXPLAIN SELECT * FROM ${db.table} WHERE ${among.toText(postgres.placeholder)}`;
      const { adapter } = database;
      const begin = { isolation: undefined, signal: new AbortController().signal };
      const plan = await adapter.transaction((tx) => adapter.query(tx, text, [...among.parameters]), begin);
      expect(JSON.stringify(plan)).toContain(`${db.table}_pkey`);
    });
  }

  test('pruning keeps young rows, and unsent ones of any age', async () => {
    const db = await startDatabase(target);
    const { database } = await db.connect();
    const first = await openStore(database);
    first.broker.isUp = false;
    await first.handle('unsent', () => outputs('a'));
    const old = range(1200).map((n) => n.toString(16).padStart(8, '0'));
    await first.store.handleOnce(old, async () => outputs(), {
      signal: first.signal,
      timeout: undefined,
      lockWaits: 0,
    });
    await db.age(2);
    await first.handle('young', () => ({}));
    await db.age(6);
    (await openStore(database)).broker.isUp = false;
    await eventually(async () => (await db.count()) <= 2);
    expect([await db.count(), await db.count('outputs IS NOT NULL')]).toEqual([2, 1]);
  });
});
