// What PostgreSQL makes of each statement of the transport. That the SQL says the same, test/database shows.
import { clock } from '../world/clock.mjs';

const BYTES = String.raw`(?:decode\(«(.*?)»::text, 'base64'\)|NULL::bytea)`;
const idsIn = (sql) => [
  ...new Set([...sql.matchAll(/«(\w+)»::text, 'hex'|\\x(\w+)/g)].map(([, one, other]) => one ?? other)),
];
const dueAt = (sql) => clock.now + Number(/«(\d+) milliseconds»/.exec(sql)[1]);
const isDue = (row) => row?.dueAt <= clock.now;

async function update(transaction, sql, changes) {
  for (const id of idsIn(sql)) {
    const row = await transaction.lock(id);
    if (row?.dueAt !== undefined) transaction.write(id, { ...row, ...changes });
  }
}

/** The first pattern that matches counts. Each parameter stands in the text, between « and ». */
export const STATEMENTS = [
  [/^SELECT version\(\)/, () => [{ version: 'PostgreSQL, simulated' }]],
  [/^SELECT obj_description/, () => [{ comment: 'nestjs-amqp10 layout 1' }]],
  [/^SELECT 1 /, () => []],
  [
    /DO NOTHING/,
    async (transaction, sql) => {
      const claimed = [];
      for (const id of idsIn(sql)) {
        if (await transaction.lock(id)) continue;
        transaction.write(id, { id, claim: transaction.name });
        claimed.push({ id, claim: transaction.name });
      }
      return claimed;
    },
  ],
  [
    /DO UPDATE[^]*?nullif\(«(.*?)»[^]*?nullif\(«(.*?)»/,
    (transaction, sql, [, outputs, replies]) =>
      idsIn(sql).map((id, index) => {
        const contents = index === 0 && { replies, ...(outputs && { outputs, dueAt: dueAt(sql) }) };
        return transaction.write(id, { id, handledAt: clock.now, refusals: 0, ...contents });
      }),
  ],
  [
    /AS replies[^]*FOR UPDATE$/,
    async (transaction, sql) => {
      const rows = [];
      for (const id of idsIn(sql)) rows.push(await transaction.lock(id));
      return rows.filter(Boolean);
    },
  ],
  [
    /SET outputs = NULL,/,
    (transaction, sql) => update(transaction, sql, { outputs: undefined, dueAt: undefined, aside: undefined }),
  ],
  [
    new RegExp(String.raw`SET outputs = ${BYTES}[^]*refusals = (\d+),\s*set_aside = ${BYTES}`),
    (transaction, sql, [, outputs, refusals, reason]) =>
      update(transaction, sql, { outputs, refusals, dueAt: dueAt(sql), aside: reason?.length }),
  ],
  [/SET due_at/, (transaction, sql) => update(transaction, sql, { dueAt: dueAt(sql) })],
  [/^SELECT count\(\*\) AS due/, ({ database }) => [{ due: database.unsent.filter(isDue).length }]],
  [
    /^SELECT encode[^]*ORDER BY due_at LIMIT/,
    ({ database }) => database.unsent.filter(isDue).sort((a, b) => a.dueAt - b.dueAt),
  ],
  [
    /ORDER BY due_at FOR UPDATE SKIP LOCKED/,
    async (transaction, sql) => {
      const free = idsIn(sql).filter((id) => !transaction.database.locks.has(id));
      const rows = await Promise.all(free.map((id) => transaction.lock(id)));
      return rows.map((row) => ({ id: row.id, size: row.outputs?.length, holds: isDue(row) }));
    },
  ],
  [
    /AS id FROM .* WHERE id = ANY .*\)( FOR UPDATE SKIP LOCKED)?$/,
    async (transaction, sql, [, isLocking]) => {
      const { rows, locks } = transaction.database;
      const ids = idsIn(sql).filter((id) => rows.has(id) && !(isLocking && locks.has(id)));
      if (isLocking) await Promise.all(ids.map((id) => transaction.lock(id)));
      return ids.map((id) => ({ id }));
    },
  ],
  [
    /^SELECT count\(\*\) AS total/,
    ({ database: { unsent } }) => {
      const waiting = unsent.filter(({ aside }) => !aside);
      const age = Math.max(0, ...waiting.map(({ handledAt }) => clock.now - handledAt));
      return [{ total: unsent.length, aside: unsent.length - waiting.length, age }];
    },
  ],
];
