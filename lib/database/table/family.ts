import type { RowId } from './row-id.js';
import type { Statement } from './statement.js';

/** The two kinds of SQL that the table is written in. MariaDB is `mysql`. */
export type DatabaseFamily = 'postgres' | 'mysql';

/** Column names are single words in lower case, which no library's plugin renames. */
export type Row = Record<string, unknown>;

/** Runs a statement in the transaction at hand. */
export type Query = (statement: Statement) => Promise<Row[]>;

/** Which rows a transaction has made its own. */
export interface Claim {
  /** Those that did not exist. */
  ids: RowId[];
  /** What their column `claim` holds until they are completed. */
  token: string;
}

/** What a transaction leaves in the first of its rows. */
export interface Completion {
  outputs: Buffer | undefined;
  replies: Buffer | undefined;
  /** How long the sweep leaves the outputs to this process. */
  dueIn: number;
}

/** A table in one database, and the name of the AMQP connection whose rows are meant. */
export interface Site {
  table: Statement;
  connection: string;
  /** How long the transport waits for a commit. */
  timeout: number;
}

/** Where the SQL of the families differs. */
export interface Family {
  readonly now: Statement;
  /** After the table's name, it makes a statement find its rows by id even where a scan seems cheaper. */
  readonly byId: Statement;
  placeholder(this: void, position: number): string;
  quote(identifier: string): string;
  toHex(column: Statement): Statement;
  fromBase64(bytes: Buffer | undefined): Statement;
  toBase64(column: Statement): Statement;
  /** `milliseconds` may be negative. */
  fromNow(milliseconds: number): Statement;
  millisecondsSince(time: Statement): Statement;
  /** The condition that a row has one of these ids. */
  among(ids: readonly RowId[]): Statement;
  delete(table: Statement, ids: readonly RowId[]): Statement;
  /** The statements that create the table. */
  create(name: string, comment: string): string[];
  /** The statement that gives a table its comment. */
  describe(name: string, comment: string): string;
  /** No row if the table is missing. Else `comment`, and perhaps a `problem` and the most `bytes` of a statement. */
  inspect(name: string): Statement;
  /** Inserts those rows that are missing. It waits for a transaction that is inserting one of them. */
  claim(query: Query, site: Site, ids: readonly RowId[], workTimeout: number | undefined): Promise<Claim>;
  /** Returns false or fails, and changes nothing, if the transaction that made the claim is no longer open. */
  complete(query: Query, site: Site, claim: Claim, completion: Completion): Promise<boolean>;
  /** The same as one statement that fails in that case, so that it can go together with the commit. */
  completion?(site: Site, claim: Claim, completion: Completion): Statement;
}

export function quotedName(family: Family, name: string): string {
  return name
    .split('.')
    .map((part) => family.quote(part))
    .join('.');
}

/** Some drivers give text as bytes, and numbers as text or as a bigint. */
export function textOf(value: unknown): string {
  return ArrayBuffer.isView(value) ? Buffer.from(value as Uint8Array).toString() : String(value);
}
