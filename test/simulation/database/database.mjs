// A database on the simulation's clock, with a pool, row locks, and connections that can be lost.
import { defineDatabase } from 'nestjs-amqp10/database';
import { clock } from '../world/clock.mjs';
import { STATEMENTS } from './statements.mjs';

const failure = (code) => Object.assign(new Error(`The simulated database says ${code}`), { code });

class Transaction {
  #writes = new Map();
  #works = [];
  #error = undefined;

  constructor(database, name) {
    Object.assign(this, { database, name });
    this.ended = new Promise((resolve) => (this.onEnded = resolve));
  }

  /** The application's own write. */
  book(work) {
    this.#works.push(work);
  }

  /** Waits for a row's lock, and gives the row. */
  async lock(id) {
    const { locks, rows } = this.database;
    while (!this.#error && (locks.get(id) ?? this) !== this) await Promise.race([locks.get(id).ended, this.ended]);
    if (this.#error) throw this.#error;
    locks.set(id, this);
    return this.#writes.get(id) ?? rows.get(id);
  }

  write(id, row) {
    this.#writes.set(id, row);
    return row;
  }

  /** One round trip. The connection may be lost before the server acts, or after. */
  async ask(act) {
    await this.database.travel();
    if (this.#error) throw this.#error;
    const answer = await act();
    await this.database.travel();
    if (this.#error) throw this.#error;
    return answer;
  }

  /** Runs a statement on the server. */
  run(text, parameters) {
    const sql = text.replace(/\$(\d+)/g, (_, position) => `«${parameters[position - 1]}»`);
    const [pattern, act] = STATEMENTS.find(([known]) => known.test(sql)) ?? [];
    if (!act) this.database.world.note('crashed', { error: 'An unknown statement', text });
    return act(this, sql, pattern.exec(sql));
  }

  /** Each of these two may have a statement in the same round trip. */
  begin(first) {
    if (this.database.isDown) return this.fail('ECONNREFUSED');
    return first && this.run(first.text, first.parameters);
  }

  commit(last) {
    if (last) this.run(last.text, last.parameters);
    const { rows, world } = this.database;
    for (const [id, row] of this.#writes) rows.set(id, row);
    for (const work of this.#works) world.note('committed', { work });
    this.end();
    if (this.#works.length > 0 && this.database.answersToLose-- > 0) this.fail('ECONNRESET');
  }

  fail(code) {
    this.#error ??= failure(code);
    this.end();
  }

  end() {
    const { locks } = this.database;
    for (const [id, holder] of locks) if (holder === this) locks.delete(id);
    this.hasEnded = true;
    this.onEnded();
  }
}

export class Database {
  rows = new Map();
  locks = new Map();
  /** Those that hold a connection. */
  transactions = new Set();
  isDown = false;
  answersToLose = 0;
  #options = 0;

  constructor(world) {
    this.world = world;
  }

  get unsent() {
    return [...this.rows.values()].filter(({ dueAt }) => dueAt !== undefined);
  }

  travel() {
    return new Promise((resolve) => clock.after(this.world.plan.database.latency, resolve));
  }

  /** Ends the transactions that are open, with the code of a lost connection or of a deadlock. */
  failAll(code) {
    const struck = [...this.transactions].filter(({ hasEnded }) => !hasEnded || code === 'ECONNRESET');
    for (const transaction of struck) transaction.fail(code);
    return struck.length > 0;
  }

  /** The option `database` on a pool of its own, for one instance of the application. */
  createOption() {
    const { poolSize } = this.world.plan.database;
    const waiting = [];
    let free = poolSize;
    const onConnection = async (signal, steps) => {
      if (free-- <= 0) await new Promise((resolve) => waiting.push(resolve));
      try {
        return await this.#run(steps, signal);
      } finally {
        free++;
        waiting.shift()?.();
      }
    };
    const adapter = {
      poolSize: () => poolSize,
      transaction: (work, { signal }) =>
        onConnection(signal, async (transaction) => {
          await transaction.ask(() => transaction.begin());
          const result = await work(transaction);
          await transaction.ask(() => transaction.commit());
          return result;
        }),
      query: (transaction, text, parameters) => transaction.ask(() => transaction.run(text, parameters)),
    };
    const pipeline = (work, { signal }) =>
      onConnection(signal, async (transaction) => {
        const last = await work(transaction, (first) => transaction.ask(() => transaction.begin(first)));
        await transaction.ask(() => transaction.commit(last));
      });
    // Every other instance has a pipeline, as pgDatabase does, so both ways meet on the same rows.
    const hasPipeline = this.#options++ % 2 === 0;
    return { ...defineDatabase(adapter, { retention: Infinity }), ...(hasPipeline && { pipeline }) };
  }

  async #run(steps, signal) {
    const transaction = new Transaction(this, this.world.name('tx'));
    this.transactions.add(transaction);
    signal.addEventListener('abort', () => transaction.fail('ECONNRESET'));
    try {
      return await steps(transaction);
    } finally {
      transaction.end();
      this.transactions.delete(transaction);
    }
  }
}
