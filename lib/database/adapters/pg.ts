import { ConfigurationError } from '../../client/index.js';
import { checkOptions, flag } from '../../client/internal.js';
import { ignore } from '../../timing/waiting.js';
import {
  defineDatabase,
  requireMethods,
  type AmqpDatabase,
  type DatabaseAdapter,
  type DatabaseOptions,
  type IsolationLevel,
} from '../adapter.js';
import { failedUnawaited } from '../errors.js';
import type { Pipeline } from '../pipeline.js';
import { hold, lend, type Holding } from './lease.js';
import { cancelPgStatement } from './pg-cancel.js';
import { PgStatements } from './pg-statements.js';

/** What is used of a `PoolClient` of pg. */
export interface PgClient {
  query(sql: string, parameters?: string[]): Promise<{ command: string; rows: unknown[] }>;
  on(event: 'error', listener: () => void): unknown;
  release(destroy?: boolean): void;
}

/** What is used of a `Pool` of pg. */
export interface PgPool {
  readonly totalCount: number;
  readonly options?: { max?: number };
  connect(): Promise<PgClient>;
  on(event: 'error', listener: () => void): unknown;
  on(event: 'acquire', listener: (client: PgClient) => void): unknown;
}

/** Options of {@link pgDatabase}. */
export interface PgDatabaseOptions extends DatabaseOptions {
  /** Whether the statements that each message needs are prepared, until a pooler loses one. Default: true. */
  prepare?: boolean;
}

const heard = new WeakSet<object>();

function hearErrorsOf(emitter: PgClient | PgPool): void {
  if (!heard.has(emitter)) emitter.on('error', ignore);
  heard.add(emitter);
}

/** pg ends the process when a connection is lost and nobody listens. The next statement fails all the same. */
export function surviveLostConnections(pool: PgPool): void {
  if (!heard.has(pool)) pool.on('acquire', hearErrorsOf);
  hearErrorsOf(pool);
}

const holdingOf = (client: PgClient): Holding => ({
  rollBack: () => client.query('ROLLBACK'),
  cancel: () => cancelPgStatement(client),
  release: () => client.release(),
  destroy: () => client.release(true),
});

const beginAt = (isolation: IsolationLevel | undefined): string =>
  isolation ? `BEGIN ISOLATION LEVEL ${isolation}` : 'BEGIN';

/** After a failed statement PostgreSQL takes COMMIT as ROLLBACK, without an error. */
function requireCommitted({ command }: { command: string }): void {
  if (command === 'ROLLBACK') throw failedUnawaited();
}

export function pgAdapter(pool: PgPool): DatabaseAdapter<PgClient> {
  surviveLostConnections(pool);
  return {
    async transaction(work, { isolation, signal }) {
      const client = await pool.connect();
      return hold(
        holdingOf(client),
        signal,
        () => client.query(beginAt(isolation)).then(() => lend(client, work)),
        () => client.query('COMMIT').then(requireCommitted),
      );
    },
    query: async (client, sql, parameters) => (await client.query(sql, parameters)).rows,
    source: pool,
    poolSize: () => pool.options?.max,
  };
}

function pgPipeline(pool: PgPool, statements: PgStatements): Pipeline {
  return async (work, { isolation, signal }) => {
    const client = await pool.connect();
    await hold(
      holdingOf(client),
      signal,
      () => lend(client, (lent) => work(lent, (first) => statements.begin(client, beginAt(isolation), first))),
      (last) => statements.commit(client, last).then(requireCommitted),
    );
  };
}

/** For a `Pool` of pg. Handlers get a `PoolClient`. Throws ConfigurationError. */
export function pgDatabase(pool: PgPool, { prepare = true, ...options }: PgDatabaseOptions = {}): AmqpDatabase {
  requireMethods(pool, ['connect', 'on'], 'pgDatabase needs a Pool of pg');
  if ('connectionParameters' in pool) {
    throw new ConfigurationError(
      'pgDatabase needs a Pool, not a Client: each transaction takes a connection of its own',
    );
  }
  checkOptions({ prepare }, { prepare: flag }, 'The database options');
  return { ...defineDatabase(pgAdapter(pool), options), pipeline: pgPipeline(pool, new PgStatements(prepare)) };
}
