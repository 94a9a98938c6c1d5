import { MessageTooLargeError, TransactionError } from '../../client/index.js';
import { quoted } from '../../codec/printable.js';
import { endedEarly, misuseBehind } from '../errors.js';
import type { Session } from '../transactor.js';
import { quotedName, textOf, type Claim, type Completion, type Family, type Query, type Site } from './family.js';
import type { RowId } from './row-id.js';
import { raw, sql, type Statement } from './statement.js';

/** A row whose outputs have not all reached the broker. */
export interface UnsentRow {
  id: RowId;
  outputs: Buffer;
  /** How often the broker has refused them. */
  refusals: number;
  isSetAside: boolean;
}

/** A committed row. */
export interface HandledRow {
  id: RowId;
  replies: Buffer | undefined;
  unsent: UnsentRow | undefined;
}

/** The rows with outputs, at one moment. Of more than `MAX_COUNTED`, those that are due first. */
export interface Backlog {
  unsent: number;
  /** Milliseconds since the oldest of `unsent` was committed. */
  oldestAge: number;
  /** Not among `unsent`. */
  setAside: number;
}

/** Counting reads each row, so counting all of a large backlog would outlast any timeout. */
const MAX_COUNTED = 100_000;
/** More rows are looked at than taken, so that those which another instance has locked hide no others. */
const CANDIDATES_PER_ROW = 4;
/** Room for the text of a statement, beside its outputs. */
const STATEMENT_OVERHEAD = 2048;

const bytesOf = (base64: unknown): Buffer | undefined => (base64 ? Buffer.from(textOf(base64), 'base64') : undefined);
const numberOf = (value: unknown): number => (value ? Number(textOf(value)) : 0);

/** The statements on the table. Each runs in the transaction of its `query`. */
export class MessageTable {
  private readonly site: Site;
  private readonly table: Statement;
  private readonly isOurs: Statement;
  private readonly isDue: Statement;

  constructor(
    private readonly family: Family,
    private readonly options: { table: string; connection: string; timeout: number; maxStatementBytes: number },
  ) {
    const connection = encodeURIComponent(options.connection);
    this.table = raw(quotedName(family, options.table));
    this.site = { table: this.table, connection, timeout: options.timeout };
    this.isOurs = sql`connection = ${connection}`;
    this.isDue = sql`due_at <= ${family.now}`;
  }

  /** In the order of the ids, so that two batches cannot deadlock. */
  claim(query: Query, ids: readonly RowId[], workTimeout?: number): Promise<Claim> {
    return this.family.claim(query, this.site, ids.toSorted(), workTimeout);
  }

  /** Throws TransactionError if the work has spoilt the transaction, whose commit could then pass for a success. */
  async complete({ query, queryAtCommit }: Session, claim: Claim, completion: Completion): Promise<void> {
    const { family, site } = this;
    const size = (completion.outputs?.length ?? 0) + (completion.replies?.length ?? 0);
    // MySQL would close the connection instead. Its base64 has a line break after every 57 bytes.
    const limit = Math.floor(((this.options.maxStatementBytes - STATEMENT_OVERHEAD) * 57) / 77);
    if (size > limit)
      throw new MessageTooLargeError(size, limit, "what the database's max_allowed_packet allows, a total");
    if (queryAtCommit && family.completion) return queryAtCommit(family.completion(site, claim, completion));
    const isOpen = await family.complete(query, site, claim, completion).catch((error: unknown) => {
      throw misuseBehind(error) ?? error;
    });
    if (!isOpen) throw endedEarly();
  }

  /** Throws TransactionError for a row that was committed without its outputs. */
  async read(query: Query, ids: readonly RowId[]): Promise<HandledRow[]> {
    const { family, table } = this;
    const rows = await query(sql`SELECT ${family.toHex(raw('id'))} AS id, claim, refusals,
        ${family.toBase64(raw('outputs'))} AS outputs, ${family.toBase64(raw('replies'))} AS replies,
        length(set_aside) AS aside
      FROM ${table} ${family.byId} WHERE ${this.family.among(ids)} FOR UPDATE`);
    return rows.map((row) => {
      const [id, outputs] = [textOf(row.id), bytesOf(row.outputs)];
      if (row.claim) {
        throw new TransactionError(
          `An earlier run of the handler committed the database transaction itself, so its writes stand and its emits are lost. To run it again, delete the row with the id 0x${id} from ${quoted(this.options.table)}`,
        );
      }
      const unsent = outputs && { id, outputs, refusals: numberOf(row.refusals), isSetAside: numberOf(row.aside) > 0 };
      return { id, replies: bytesOf(row.replies), unsent };
    });
  }

  async markSent(query: Query, ids: readonly RowId[]): Promise<void> {
    await query(sql`UPDATE ${this.table} ${this.family.byId} SET outputs = NULL, due_at = NULL, set_aside = NULL
      WHERE ${this.family.among(ids)}`);
  }

  /** The same without waiting for a row's lock. Gives the rows that it has left out for that. */
  async markUnlocked(query: Query, ids: readonly RowId[]): Promise<RowId[]> {
    const { family, table } = this;
    const select = sql`SELECT ${family.toHex(raw('id'))} AS id FROM ${table} ${family.byId} WHERE ${family.among(ids)}`;
    const free = new Set((await query(sql`${select} FOR UPDATE SKIP LOCKED`)).map(({ id }) => textOf(id)));
    if (free.size > 0) await this.markSent(query, [...free]);
    if (free.size === ids.length) return [];
    return (await query(select)).map(({ id }) => textOf(id)).filter((id) => !free.has(id));
  }

  /** Keeps what is left of a row's outputs for later, unless another instance has sent them meanwhile. */
  async postpone(query: Query, row: UnsentRow, dueIn: number, reason: string): Promise<void> {
    const { family } = this;
    await query(sql`UPDATE ${this.table} ${family.byId} SET outputs = ${family.fromBase64(row.outputs)},
        due_at = ${family.fromNow(dueIn)}, refusals = ${raw(row.refusals)},
        set_aside = ${family.fromBase64(row.isSetAside ? Buffer.from(reason) : undefined)}
      WHERE ${this.family.among([row.id])} AND due_at IS NOT NULL`);
  }

  /** How many rows the sweep may take now, up to `limit`. */
  async countDue(query: Query, limit: number): Promise<number> {
    const due = this.first(raw('1 AS one'), this.isDue, raw('due_at'), limit);
    const [row] = await query(sql`SELECT count(*) AS due FROM (${due}) AS counted`);
    return numberOf(row.due);
  }

  /** Takes the rows that have been due longest, and keeps other instances off them for `dueIn`. */
  async takeDue(query: Query, limit: { rows: number; bytes: number }, dueIn: number): Promise<UnsentRow[]> {
    const { family } = this;
    const { locked } = await this.lock(query, this.isDue, raw('due_at'), limit.rows);
    let bytes = 0;
    const ids = locked.filter(({ size }) => (bytes += size) - size < limit.bytes).map(({ id }) => id);
    if (ids.length === 0) return [];
    await query(
      sql`UPDATE ${this.table} ${family.byId} SET due_at = ${family.fromNow(dueIn)} WHERE ${this.family.among(ids)}`,
    );
    const rows = new Map((await this.read(query, ids)).map(({ id, unsent }) => [id, unsent]));
    return ids.flatMap((id) => rows.get(id) ?? []);
  }

  /** Deletes at most `limit` rows that are older than `retention` and have nothing to send. Says whether more are left. */
  async prune(query: Query, retention: number, limit: number): Promise<boolean> {
    const isOld = sql`due_at IS NULL AND handled_at < ${this.family.fromNow(-retention)}`;
    const { locked, found } = await this.lock(query, isOld, raw('handled_at'), limit);
    const ids = locked.map(({ id }) => id);
    if (ids.length > 0) await query(this.family.delete(this.table, ids));
    // How many it has deleted does not tell: another instance may have locked some of them.
    return found > limit;
  }

  async backlog(query: Query): Promise<Backlog> {
    const { family } = this;
    const columns = raw('handled_at, length(set_aside) AS reason');
    const rows = this.first(columns, raw('due_at IS NOT NULL'), raw('due_at'), MAX_COUNTED);
    const oldest = sql`min(CASE WHEN reason IS NULL THEN handled_at END)`;
    const [row] = await query(sql`SELECT count(*) AS total, count(reason) AS aside,
      ${family.millisecondsSince(oldest)} AS age FROM (${rows}) AS counted`);
    const [total, setAside, age] = [row.total, row.aside, row.age].map(numberOf);
    return { unsent: total - setAside, oldestAge: Math.max(0, Math.round(age)), setAside };
  }

  /** Selects from the start of an index, so that the work does not grow with the table. */
  private first(columns: Statement, condition: Statement, order: Statement, limit: number): Statement {
    return sql`SELECT ${columns} FROM ${this.table} WHERE ${this.isOurs} AND ${condition}
      ORDER BY ${order} LIMIT ${raw(limit)}`;
  }

  /** Finds rows without locking, and locks them by id: on MySQL, a locked range of an index would block inserts. */
  private async lock(
    query: Query,
    condition: Statement,
    order: Statement,
    limit: number,
  ): Promise<{ locked: { id: RowId; size: number }[]; found: number }> {
    const { family, table } = this;
    const hexId = sql`${family.toHex(raw('id'))} AS id`;
    const candidates = await query(this.first(hexId, condition, order, limit * CANDIDATES_PER_ROW));
    const found = candidates.length;
    for (let start = 0; start < found; start += limit) {
      const ids = candidates.slice(start, start + limit).map(({ id }) => textOf(id));
      // The condition is a column, so that the planner cannot prefer its index to that of the ids.
      const rows = await query(sql`SELECT ${hexId}, length(outputs) AS size, CASE WHEN ${condition} THEN 1 END AS holds
        FROM ${table} ${family.byId} WHERE ${this.family.among(ids)} ORDER BY ${order} FOR UPDATE SKIP LOCKED`);
      const locked = rows
        .filter(({ holds }) => holds)
        .map(({ id, size }) => ({ id: textOf(id), size: numberOf(size) }));
      if (locked.length > 0) return { locked, found };
    }
    return { locked: [], found };
  }
}
