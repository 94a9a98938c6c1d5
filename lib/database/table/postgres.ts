import { MAX_DELAY } from '../../timing/clock.js';
import { ENDED_EARLY } from '../errors.js';
import { quotedName, textOf, type Claim, type Completion, type Family, type Site } from './family.js';
import type { RowId } from './row-id.js';
import { raw, sql, type Statement } from './statement.js';

const fromHex = (hex: string): Statement => sql`decode(${hex}::text, 'hex')`;
const arrayOf = (ids: readonly RowId[]): Statement =>
  sql`${`{${ids.map((id) => `\\\\x${id}`).join()}}`}::text::bytea[]`;

/** In a SELECT, a row for each id. One text serves any number, but without an array the server needs half the time. */
const eachOf = (ids: readonly RowId[]): Statement =>
  ids.length === 1 ? fromHex(ids[0]) : sql`unnest(${arrayOf(ids)})`;

/** Sets a time limit until the end of the transaction, unless the session has a stricter one. */
function limit(setting: string, milliseconds: number): Statement {
  const name = raw(`'${setting}'`);
  const value = Math.min(Math.max(1, Math.ceil(milliseconds)), MAX_DELAY);
  const current = sql`nullif(extract(epoch FROM current_setting(${name})::interval) * 1000, 0)`;
  return sql`set_config(${name}, least(${current}, ${value}::text::int)::int::text, true)`;
}

/**
 * An upsert, because an UPDATE reads the index, and at the level serializable would conflict with its neighbours. Plain SQL
 * cannot raise an error, so a cast does.
 */
function completion({ table }: Site, { ids, token }: Claim, { outputs, replies, dueIn }: Completion): Statement {
  // What is absent is empty rather than NULL, so that the text stays the same and can be prepared.
  const inFirst = (text = ''): Statement =>
    ids.length === 1
      ? sql`nullif(${text}::text, '')`
      : sql`CASE excluded.id WHEN ${fromHex(ids[0])} THEN nullif(${text}::text, '') END`;
  return sql`INSERT INTO ${table} (id, connection) SELECT ${eachOf(ids)}, ''
    WHERE (CASE txid_current()::text WHEN ${token} THEN 'true' ELSE '${raw(ENDED_EARLY)}' END)::boolean
    ON CONFLICT (id) DO UPDATE SET claim = NULL, handled_at = statement_timestamp(),
      outputs = decode(${inFirst(outputs?.toString('base64'))}, 'base64'),
      replies = decode(${inFirst(replies?.toString('base64'))}, 'base64'),
      due_at = statement_timestamp() + (${inFirst(outputs && `${dueIn} milliseconds`)})::interval`;
}

export const postgres: Family = {
  now: raw('statement_timestamp()'),
  byId: raw(''),
  placeholder: (position) => `$${position}`,
  quote: (identifier) => `"${identifier}"`,
  toHex: (column) => sql`encode(${column}, 'hex')`,
  fromBase64: (bytes) => (bytes ? sql`decode(${bytes.toString('base64')}::text, 'base64')` : raw('NULL::bytea')),
  toBase64: (column) => sql`encode(${column}, 'base64')`,
  fromNow: (milliseconds) => sql`statement_timestamp() + ${`${milliseconds} milliseconds`}::text::interval`,
  millisecondsSince: (time) => sql`(extract(epoch FROM statement_timestamp() - ${time}) * 1000)::float8`,
  // Without the subquery, the planner would scan a small table and parse the array again for each row.
  among: (ids) => sql`id = ANY ((SELECT ${arrayOf(ids)})::bytea[])`,
  delete: (table, ids) => sql`DELETE FROM ${table} WHERE ${postgres.among(ids)}`,

  create(name, comment) {
    const table = quotedName(this, name);
    const index = (suffix: string): string => this.quote(`${name.split('.').at(-1)}_${suffix}`);
    return [
      `CREATE TABLE ${table} (
  id bytea PRIMARY KEY,
  connection text NOT NULL,
  claim text,
  handled_at timestamptz,
  outputs bytea,
  replies bytea,
  due_at timestamptz,
  refusals integer NOT NULL DEFAULT 0,
  set_aside bytea
)`,
      `CREATE INDEX ${index('handled')} ON ${table} (connection, handled_at) WHERE due_at IS NULL AND handled_at IS NOT NULL`,
      `CREATE INDEX ${index('due')} ON ${table} (connection, due_at) WHERE due_at IS NOT NULL`,
      this.describe(name, comment),
    ];
  },

  describe(name, comment) {
    return `COMMENT ON TABLE ${quotedName(this, name)} IS '${comment}'`;
  },

  inspect(name) {
    return sql`SELECT obj_description(oid, 'pg_class') AS comment FROM pg_class
      WHERE oid = to_regclass(${quotedName(this, name)}::text)`;
  },

  async claim(query, { table, connection, timeout }, ids, workTimeout) {
    // The server ends a statement that outlasts the handler, and a transaction whose process can no longer end it.
    const limits =
      workTimeout === undefined
        ? raw('')
        : sql`, ${limit('statement_timeout', workTimeout + 100)} AS busy,
            ${limit('idle_in_transaction_session_timeout', workTimeout + timeout)} AS idle`;
    const rows = await query(sql`INSERT INTO ${table} (id, connection, claim)
      SELECT ${eachOf(ids)}, ${connection}::text, txid_current()::text
      ON CONFLICT (id) DO NOTHING RETURNING encode(id, 'hex') AS id, claim${limits}`);
    return { ids: rows.map(({ id }) => textOf(id)), token: textOf(rows[0]?.claim) };
  },

  completion,

  async complete(query, site, claim, contents) {
    // If the commit is lost on its way, the limit frees the row, which then tells that it did not take effect.
    const rows = await query(sql`${completion(site, claim, contents)}
      RETURNING ${limit('idle_in_transaction_session_timeout', site.timeout)} AS idle`);
    return rows.length === claim.ids.length;
  },
};
