import {
  defineDatabase,
  requireMethods,
  type AmqpDatabase,
  type DatabaseAdapter,
  type DatabaseOptions,
} from '../adapter.js';
import { hold, lendAndWatch } from './lease.js';

/** What is used of a `PoolConnection` of mysql2/promise. */
export interface Mysql2Connection {
  query(options: { sql: string; values?: string[]; rowsAsArray?: boolean; nestTables?: boolean }): Promise<unknown[]>;
  release(): void;
  destroy(): void;
}

/** What is used of a `Pool` of mysql2/promise. */
export interface Mysql2PromisePool {
  getConnection(): Promise<Mysql2Connection>;
}

/** A pool of mysql2, with promises or with callbacks. */
export type Mysql2Pool = Mysql2PromisePool | { promise(): Mysql2PromisePool };

interface Configured {
  config?: { connectionLimit?: number };
  pool?: Configured;
}

/** A limit of 0 means none. */
export function mysql2PoolSize(pool: unknown): number | undefined {
  const { config, pool: inner } = Object(pool) as Configured;
  const limit = (config ?? inner?.config)?.connectionLimit;
  return limit === 0 ? Infinity : limit;
}

export function mysql2Adapter(anyPool: Mysql2Pool): DatabaseAdapter<Mysql2Connection> {
  const pool = 'promise' in anyPool ? anyPool.promise() : anyPool;
  return {
    async transaction(work, { isolation, signal }) {
      const connection = await pool.getConnection();
      const run = (sql: string): Promise<unknown> => connection.query({ sql });
      const holding = {
        rollBack: () => run('ROLLBACK'),
        reset: () => run('SET autocommit = DEFAULT'),
        release: () => connection.release(),
        destroy: () => connection.destroy(),
      };
      const steps = async (): ReturnType<typeof work> => {
        if (isolation) await run(`SET TRANSACTION ISOLATION LEVEL ${isolation}`);
        // A deadlock ends the transaction. After BEGIN, each statement of work that caught it would commit by itself.
        await run('SET autocommit = 0');
        return lendAndWatch(connection, work);
      };
      return hold(holding, signal, steps, () => run('COMMIT'));
    },
    query: async (connection, sql, values) =>
      (await connection.query({ sql, values, rowsAsArray: false, nestTables: false }))[0],
    source: (pool as Configured).pool ?? pool,
    poolSize: () => mysql2PoolSize(pool),
  };
}

/** For a pool of mysql2. Handlers get a `PoolConnection` of mysql2/promise. Throws ConfigurationError. */
export function mysql2Database(pool: Mysql2Pool, options?: DatabaseOptions): AmqpDatabase {
  requireMethods(pool, ['getConnection'], 'mysql2Database needs a pool of mysql2');
  return defineDatabase(mysql2Adapter(pool), options);
}
