import { MAX_DELAY } from '../../timing/clock.js';
import { quotedName, textOf, type Family } from './family.js';
import { commaSeparated, raw, sql, type Statement } from './statement.js';

const fromHex = (hex: string): Statement => sql`decode(${hex}::text, 'hex')`;

/** Sets a time limit until the end of the transaction, unless the session has a stricter one. */
function limit(setting: string, milliseconds: number): Statement {
  const name = raw(`'${setting}'`);
  const value = Math.min(Math.max(1, Math.ceil(milliseconds)), MAX_DELAY);
  const current = sql`nullif(extract(epoch FROM current_setting(${name})::interval) * 1000, 0)`;
  return sql`set_config(${name}, least(${current}, ${value}::text::int)::int::text, true)`;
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
  among: (ids) => sql`id = ANY (${`{${ids.map((id) => `\\\\x${id}`).join()}}`}::text::bytea[])`,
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
    const values = ids.map((id) => sql`(${fromHex(id)}, ${connection}, txid_current()::text)`);
    // The server ends a statement that outlasts the handler, and a transaction whose process can no longer end it.
    const limits =
      workTimeout === undefined
        ? raw('')
        : sql`, ${limit('statement_timeout', workTimeout + 100)} AS busy,
            ${limit('idle_in_transaction_session_timeout', workTimeout + timeout)} AS idle`;
    const rows = await query(sql`INSERT INTO ${table} (id, connection, claim) VALUES ${commaSeparated(values)}
      ON CONFLICT (id) DO NOTHING RETURNING encode(id, 'hex') AS id, claim${limits}`);
    return { ids: rows.map(({ id }) => textOf(id)), token: textOf(rows[0]?.claim) };
  },

  // An upsert, because an UPDATE reads the index, and at the level serializable would conflict with its neighbours.
  async complete(query, { table, timeout }, { ids, token }, { outputs, replies, dueIn }) {
    const dueAt = outputs ? this.fromNow(dueIn) : raw('NULL::timestamptz');
    const values = ids.map((id, index) =>
      index === 0
        ? sql`(${fromHex(id)}, ${this.fromBase64(outputs)}, ${this.fromBase64(replies)}, ${dueAt})`
        : sql`(${fromHex(id)}, NULL, NULL, NULL)`,
    );
    // If the commit is lost on its way, the limit frees the row, which then tells that it did not take effect.
    const rows = await query(sql`INSERT INTO ${table} (id, outputs, replies, due_at, connection)
      SELECT *, '' FROM (VALUES ${commaSeparated(values)}) AS completed WHERE txid_current()::text = ${token}
      ON CONFLICT (id) DO UPDATE SET claim = NULL, handled_at = statement_timestamp(),
        outputs = excluded.outputs, replies = excluded.replies, due_at = excluded.due_at
      RETURNING ${limit('idle_in_transaction_session_timeout', timeout)} AS idle`);
    return rows.length === ids.length;
  },
};
