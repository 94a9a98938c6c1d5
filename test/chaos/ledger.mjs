// The books of the two services, as seen from outside them.
import { rowsOf } from '../support/database-server.mjs';

export const SIDES = ['debit', 'credit'];
const ACCOUNTS = 500;

export const transferNumber = (n) => ({ n, from: n % ACCOUNTS, to: (n * 7 + 3) % ACCOUNTS, amount: 1 + (n % 97) });

export async function createBooks(pool) {
  const accounts = Array.from({ length: ACCOUNTS }, (_, id) => `(${id}, 0)`);
  for (const side of SIDES) {
    await pool.query(`CREATE TABLE ${side}_bookings (transfer int NOT NULL)`);
    await pool.query(`CREATE TABLE ${side}_accounts (id int PRIMARY KEY, balance int NOT NULL)`);
    await pool.query(`INSERT INTO ${side}_accounts VALUES ${accounts}`);
  }
}

/** Compares one side's books with what `total` transfers should have left. */
export async function audit(pool, side, total) {
  const expected = new Array(ACCOUNTS).fill(0);
  for (let n = 0; n < total; n++) {
    const { from, to, amount } = transferNumber(n);
    if (side === 'debit') expected[from] -= amount;
    else expected[to] += amount;
  }
  const [counts] = await rowsOf(
    pool,
    `SELECT count(*) AS bookings, count(DISTINCT transfer) AS transfers FROM ${side}_bookings`,
  );
  const accounts = await rowsOf(pool, `SELECT id, balance FROM ${side}_accounts`);
  return {
    booked: Number(counts.transfers),
    missing: total - Number(counts.transfers),
    'booked again': Number(counts.bookings) - Number(counts.transfers),
    'wrong balances': accounts.filter(({ id, balance }) => balance !== expected[id]).length,
    sum: accounts.reduce((sum, { balance }) => sum + balance, 0),
  };
}

export async function countUnsent(pool, side) {
  const [{ unsent }] = await rowsOf(pool, `SELECT count(*) AS unsent FROM ${side}_messages WHERE outputs IS NOT NULL`);
  return Number(unsent);
}
