import { ConfigurationError, TransactionRolledBackError } from '../../client/index.js';
import { ignore } from '../../timing/waiting.js';
import {
  defineDatabase,
  requireMethods,
  type AmqpDatabase,
  type DatabaseAdapter,
  type DatabaseOptions,
} from '../adapter.js';
import { hold, lend } from './lease.js';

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

export function pgAdapter(pool: PgPool): DatabaseAdapter<PgClient> {
  surviveLostConnections(pool);
  return {
    async transaction(work, { isolation, signal }) {
      const client = await pool.connect();
      const holding = {
        rollBack: () => client.query('ROLLBACK'),
        release: () => client.release(),
        destroy: () => client.release(true),
      };
      return hold(holding, signal, async () => {
        await client.query(isolation ? `BEGIN ISOLATION LEVEL ${isolation}` : 'BEGIN');
        const result = await lend(client, work);
        // After a failed statement PostgreSQL takes COMMIT as ROLLBACK, without an error.
        if ((await client.query('COMMIT')).command !== 'ROLLBACK') return result;
        throw new TransactionRolledBackError('A statement that nobody awaited has failed, so nothing was committed');
      });
    },
    query: async (client, sql, parameters) => (await client.query(sql, parameters)).rows,
    source: pool,
    poolSize: () => pool.options?.max,
  };
}

/** For a `Pool` of pg. Handlers get a `PoolClient`. Throws ConfigurationError. */
export function pgDatabase(pool: PgPool, options?: DatabaseOptions): AmqpDatabase {
  requireMethods(pool, ['connect', 'on'], 'pgDatabase needs a Pool of pg');
  if ('connectionParameters' in pool) {
    throw new ConfigurationError(
      'pgDatabase needs a Pool, not a Client: each transaction takes a connection of its own',
    );
  }
  return defineDatabase(pgAdapter(pool), options);
}
