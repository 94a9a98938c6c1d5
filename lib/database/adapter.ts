import { ConfigurationError } from '../client/index.js';
import {
  callback,
  checkOptions,
  either,
  flag,
  integer,
  isObject,
  oneOf,
  rule,
  withDefaults,
  type Rules,
} from '../client/internal.js';
import { MAX_DELAY } from '../timing/clock.js';
import type { Pipeline } from './pipeline.js';

/** The isolation level of a transaction. */
export type IsolationLevel = 'read committed' | 'repeatable read' | 'serializable';

/** What an adapter is told about one transaction. */
export interface BeginOptions {
  /** `undefined` means the database's default. */
  isolation: IsolationLevel | undefined;
  /** Fires when the transaction is given up, perhaps in the middle of a statement. Closing its connection is then best. */
  signal: AbortSignal;
}

/** How to use one database library. `Transaction` is the object that handlers get. */
export interface DatabaseAdapter<Transaction = unknown> {
  /** Begins, runs `work` once, and commits. It rolls back if `work` throws, and rejects unless it has committed. */
  transaction<Result>(work: (transaction: Transaction) => Promise<Result>, options: BeginOptions): Promise<Result>;
  /** Runs one statement, and gives its rows as objects. Placeholders are `$1` on PostgreSQL and `?` on MySQL. */
  query(transaction: Transaction, sql: string, parameters: string[]): Promise<unknown>;
  /** How many connections the pool may open, where that is known. */
  poolSize?(): number | undefined;
  /** The pool, or what holds it. Adapters with the same one share its connections between their transactions. */
  readonly source?: object;
}

/** Options of `defineDatabase` and of every adapter. Durations are milliseconds. */
export interface DatabaseOptions {
  /** Whether start-up creates the table if it is missing. Default: false. */
  migrate?: boolean;
  /** The table's name, which may have a schema before it. Default: `amqp_messages`. */
  table?: string;
  /** How long a message is known as handled. Default: 7 days. */
  retention?: number;
  /** Of the transactions that handlers and `client.transaction` run in. Default: the database's. */
  isolation?: IsolationLevel;
  /** How many transactions hold a connection at once. Default: one less than the pool's size, or 9 if that is unknown. */
  maxTransactions?: number;
  /** How long the transport waits for a connection, for a statement of its own, or for a commit. Default: 10,000. */
  timeout?: number;
  /** How often the broker may refuse a row's messages before the row is set aside. Default: 5. */
  sendAttempts?: number;
}

export type DatabaseSettings = DatabaseOptions & Required<Pick<DatabaseOptions, keyof typeof DEFAULTS>>;

/** The value of the option `database`. */
export interface AmqpDatabase<Transaction = unknown> {
  readonly adapter: DatabaseAdapter<Transaction>;
  readonly settings: DatabaseSettings;
  /** @internal Handlers use it in place of the adapter's `transaction`. */
  readonly pipeline?: Pipeline;
}

const DAY = 86_400_000;
/** Beyond this, the oldest time to keep would lie outside what the databases can calculate. */
const MAX_RETENTION = 100 * 365 * DAY;

export const DEFAULTS = {
  migrate: false,
  table: 'amqp_messages',
  retention: 7 * DAY,
  timeout: 10_000,
  sendAttempts: 5,
};

/** Short enough for the names of its indexes to stay within PostgreSQL's 63 characters. */
export const tableName = rule(
  'a name of at most 50 letters, digits and underscores, with or without a schema and a dot before it',
  (value) => typeof value === 'string' && /^([a-z_][\w-]{0,62}\.)?[a-z_]\w{0,49}$/i.test(value),
);

const RULES: Rules<DatabaseOptions> = {
  migrate: flag,
  table: tableName,
  retention: either(integer(1, MAX_RETENTION), oneOf(Infinity)),
  isolation: oneOf('read committed', 'repeatable read', 'serializable'),
  maxTransactions: integer(1),
  timeout: integer(1, MAX_DELAY),
  sendAttempts: integer(1),
};

export const databaseRule = rule(
  'the result of an adapter from nestjs-amqp10/database, such as pgDatabase(pool)',
  (value) => isObject(value) && isObject(value.adapter) && isObject(value.settings),
);

/** Makes the option `database` for any library that speaks to PostgreSQL or MySQL. Throws ConfigurationError. */
export function defineDatabase<Transaction>(
  adapter: DatabaseAdapter<Transaction>,
  options: DatabaseOptions = {},
): AmqpDatabase<Transaction> {
  requireMethods(adapter, ['transaction', 'query'], 'defineDatabase needs an adapter');
  checkOptions(options, RULES, 'The database options');
  return { adapter, settings: withDefaults(options, DEFAULTS) };
}

/** Throws unless `value` looks like the object that an adapter is for. */
export function requireMethods(value: unknown, names: string[], need: string): void {
  const missing = names.find((name) => callback((Object(value) as Record<string, unknown>)[name], name));
  if (missing) throw new ConfigurationError(`${need}, but what it was given has no method ${missing}()`);
}
