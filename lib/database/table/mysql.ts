import { randomBytes } from 'node:crypto';
import { quotedName, textOf, type Family, type Query } from './family.js';
import type { RowId } from './row-id.js';
import { commaSeparated, raw, sql, type Statement } from './statement.js';

/** A locking read, which sees the latest rows and leaves the handler's snapshot to begin with its own first read. */
async function claimedWith(query: Query, table: Statement, ids: readonly RowId[], token: string): Promise<RowId[]> {
  const rows = await query(sql`SELECT LOWER(HEX(id)) AS id FROM ${table} ${mysql.byId}
    WHERE ${mysql.among(ids)} AND claim = ${token} FOR UPDATE`);
  return rows.map(({ id }) => textOf(id));
}

export const mysql: Family = {
  now: raw('UTC_TIMESTAMP(3)'),
  // A scan would wait for the row of every running handler.
  byId: raw('FORCE INDEX (PRIMARY)'),
  placeholder: () => '?',
  quote: (identifier) => `\`${identifier}\``,
  toHex: (column) => sql`LOWER(HEX(${column}))`,
  fromBase64: (bytes) => (bytes ? sql`FROM_BASE64(${bytes.toString('base64')})` : raw('NULL')),
  toBase64: (column) => sql`TO_BASE64(${column})`,
  fromNow: (milliseconds) => sql`UTC_TIMESTAMP(3) + INTERVAL CAST(${milliseconds} AS SIGNED) * 1000 MICROSECOND`,
  millisecondsSince: (time) => sql`TIMESTAMPDIFF(MICROSECOND, ${time}, UTC_TIMESTAMP(3)) DIV 1000`,
  // The second condition is always true. A statement that reads only ids may scan a small table in spite of the hint.
  among: (ids) => sql`id IN (${commaSeparated(ids.map((id) => sql`UNHEX(${id})`))}) AND refusals >= 0`,
  // Only the form for several tables takes an index hint.
  delete: (table, ids) => sql`DELETE ${table} FROM ${table} ${mysql.byId} WHERE ${mysql.among(ids)}`,

  // Binary columns, because text is compared without regard to case and to spaces at its end.
  create(name, comment) {
    return [
      `CREATE TABLE ${quotedName(this, name)} (
  id varbinary(73) PRIMARY KEY,
  connection varbinary(255) NOT NULL,
  claim varbinary(32),
  handled_at datetime(3),
  outputs longblob,
  replies longblob,
  due_at datetime(3),
  refusals integer NOT NULL DEFAULT 0,
  set_aside blob,
  INDEX due (connection, due_at, handled_at)
) ENGINE = InnoDB COMMENT = '${comment}'`,
    ];
  },

  describe(name, comment) {
    return `ALTER TABLE ${quotedName(this, name)} COMMENT = '${comment}'`;
  },

  inspect(name) {
    const [table, schema] = name.split('.').reverse();
    return sql`SELECT table_comment AS comment, CAST(@@max_allowed_packet AS CHAR) AS bytes,
        IF(engine = 'InnoDB', NULL, 'does not use InnoDB, so it has no transactions. Set its ENGINE') AS problem
      FROM information_schema.tables
      WHERE table_schema = ${schema ?? raw('DATABASE()')} AND table_name = ${table}`;
  },

  // Unlike INSERT IGNORE, this takes an exclusive lock on a row that exists, so those who wait for it cannot deadlock.
  async claim(query, { table, connection }, ids) {
    const token = randomBytes(12).toString('hex');
    const values = ids.map((id) => sql`(UNHEX(${id}), ${connection}, ${token})`);
    await query(sql`INSERT INTO ${table} (id, connection, claim) VALUES ${commaSeparated(values)}
      ON DUPLICATE KEY UPDATE refusals = refusals`);
    return { ids: await claimedWith(query, table, ids, token), token };
  },

  async complete(query, { table }, { ids, token }, { outputs, replies, dueIn }) {
    if ((await claimedWith(query, table, ids, token)).length < ids.length) return false;
    const handled = sql`UPDATE ${table} ${this.byId} SET claim = NULL, handled_at = ${this.now}`;
    await query(sql`${handled}, outputs = ${this.fromBase64(outputs)}, replies = ${this.fromBase64(replies)},
      due_at = ${outputs ? this.fromNow(dueIn) : raw('NULL')} WHERE ${this.among(ids.slice(0, 1))}`);
    if (ids.length > 1) await query(sql`${handled} WHERE ${this.among(ids.slice(1))}`);
    return true;
  },
};
