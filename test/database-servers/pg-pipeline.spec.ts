// How pgDatabase sends a handler's statements together with BEGIN and COMMIT, and prepares them.
import { expect, test } from '@jest/globals';
import { pgDatabase } from '../../lib/database/index.js';
import type { Effects } from '../../lib/database/message-store.js';
import { pg } from '../database/libraries/drivers.mjs';
import { later } from '../support/cleanup.js';
import { DRIVERS, startDatabase } from '../support/databases.js';
import { failureOf } from '../support/events.js';
import { openStore, outputs } from '../support/message-store.js';

const target = DRIVERS.find(({ library }) => library === 'pg')!;

/** On a pool of one, so that every statement is in one session. */
async function start(options = {}, poolOptions = {}) {
  const db = await startDatabase(target);
  const pool = new pg.Pool({ connectionString: target.url, max: 1, ...poolOptions });
  later(() => pool.end());
  const store = await openStore(pgDatabase(pool, { table: db.table, migrate: true, ...options }));
  let runs = 0;
  const book = (tx: any) => tx.query(`INSERT INTO ${db.bookings} VALUES ($1)`, [`run ${++runs}`]);
  const prepared = async () => (await pool.query('SELECT statement FROM pg_prepared_statements')).rows;
  return { db, pool, book, prepared, ...store };
}

test('a message takes two round trips beside those of its work', async () => {
  const { pool, commit, book } = await start();
  let trips: string[] = [];
  const client = await pool.connect();
  client.release();
  pool.on('acquire', () => (trips = []));
  client.connection.on('commandComplete', ({ text }: { text: string }) => trips.push(text.split(' ')[0]));
  client.connection.prependListener('readyForQuery', () => trips.push('|'));
  let ofMessage: string[] = [];
  await commit('1', (tx) => ((ofMessage = trips), book(tx).then(() => outputs('a'))));
  expect(ofMessage.join(' ')).toBe('BEGIN INSERT | INSERT | INSERT COMMIT |');
});

test('the prepared statements do not grow with the shapes of messages and batches', async () => {
  const { store, prepared, signal } = await start();
  const commit = (ids: string[], effects: Effects) =>
    store.handleOnce(ids, async () => effects, { signal, timeout: undefined, lockWaits: 0 });
  for (const ids of [['01'], ['02', '03']]) await commit(ids, outputs());
  for (const ids of [['04'], ['05', '06', '07']]) await commit(ids, { ...outputs('a'), replies: [Buffer.from('b')] });
  // BEGIN and COMMIT, and a claim and a completion each for one row and for several.
  expect(await prepared()).toHaveLength(6);
});

test('the prepared statements do not grow with claims that fail', async () => {
  const { pool, commit, prepared } = await start();
  await pool.query('SET default_transaction_read_only = on');
  for (const id of ['1', '2', '3']) await failureOf(commit(id, () => ({})));
  expect(await prepared()).toHaveLength(2);
});

test('a cursor after its transaction is refused by a throw, as nobody awaits what pg gives for one', async () => {
  const { handle } = await start();
  let kept: any;
  await handle('1', (tx) => void (kept = tx));
  expect(() => kept.query(new pg.Query('SELECT 1'))).toThrow('after its database transaction had ended');
});

test.each([
  ['the option prepare is off', { prepare: false }, {}],
  ["the pool has pg's option pipeline", {}, { pipeline: true }],
])('a message is handled once with nothing prepared if %s', async (_, options, poolOptions) => {
  const { db, handle, book, prepared } = await start(options, poolOptions);
  for (const id of ['1', '1']) await handle(id, book);
  expect([await db.booked(), await prepared()]).toEqual([['run 1'], []]);
});

test('a session without the statements, as behind a pooler, ends the preparing and fails no message', async () => {
  const { db, pool, handle, book, prepared } = await start();
  await handle('1', book);
  await pool.query('DISCARD ALL');
  await handle('2', book);
  expect([await db.booked(), await prepared()]).toEqual([['run 1', 'run 2'], []]);
});

test('statements that are lost during the work are a fault, which commits nothing', async () => {
  const { db, handle, book } = await start();
  await handle('1', book);
  const work = (tx: any) => tx.query('DEALLOCATE ALL').then(() => book(tx));
  expect((await failureOf(handle('2', work))).fault).toBe('disconnected');
  await handle('2', work);
  expect(await db.booked()).toEqual(['run 1', 'run 3']);
});

test('a statement that nobody awaited and that fails does not pass for a success', async () => {
  const { db, handle, book } = await start();
  const work = (tx: any) => book(tx).then(() => void tx.query('SELECT 1 / 0').catch(() => {}));
  expect((await failureOf(handle('1', work))).message).toContain('savepoint');
  expect([await db.booked(), await db.count()]).toEqual([[], 0]);
});
