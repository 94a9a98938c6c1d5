import {
  defineDatabase,
  requireMethods,
  type AmqpDatabase,
  type DatabaseOptions,
  type IsolationLevel,
} from '../adapter.js';
import { ranTooLate } from '../errors.js';
import { mysql2PoolSize, type Mysql2Pool } from './mysql2.js';
import { surviveLostConnections, type PgPool } from './pg.js';

/** What is used of a `Transaction` of Kysely. */
export interface KyselyTransaction {
  executeQuery(query: never): Promise<{ rows: unknown[] }>;
}

/** What is used of a `TransactionBuilder` of Kysely. */
export interface KyselyTransactionBuilder {
  setIsolationLevel(isolation: IsolationLevel): KyselyTransactionBuilder;
  execute<Result>(work: (transaction: KyselyTransaction) => Promise<Result>): Promise<Result>;
}

/** Options of {@link kyselyDatabase}. */
export interface KyselyDatabaseOptions extends DatabaseOptions {
  /** The dialect's pool, which Kysely hides. With it, its size is known, and pg does not end the process on a cut. */
  pool?: PgPool | Mysql2Pool;
}

/** For a `Kysely`. Handlers get its `Transaction`. Throws ConfigurationError. */
export function kyselyDatabase(
  kysely: { transaction(): KyselyTransactionBuilder },
  { pool, ...options }: KyselyDatabaseOptions = {},
): AmqpDatabase {
  requireMethods(kysely, ['transaction', 'executeQuery'], 'kyselyDatabase needs a Kysely');
  const pgPool = pool && 'totalCount' in pool ? pool : undefined;
  if (pgPool) surviveLostConnections(pgPool);
  return defineDatabase<KyselyTransaction>(
    {
      transaction(work, { isolation }) {
        const builder = kysely.transaction();
        let hasEnded = false;
        return (isolation ? builder.setIsolationLevel(isolation) : builder)
          .execute((transaction) =>
            work(guarded(transaction, () => hasEnded)).catch((error: unknown) => {
              hasEnded = true;
              throw error;
            }),
          )
          .finally(() => (hasEnded = true));
      },
      async query(transaction, sql, parameters) {
        // What CompiledQuery.raw makes, without importing it.
        const query = { kind: 'RawNode', sqlFragments: [sql], parameters: [] };
        const compiled = { sql, parameters, query, queryId: { queryId: 'nestjs-amqp10' } };
        return (await transaction.executeQuery(compiled as never)).rows;
      },
      source: pool ?? kysely,
      poolSize: () => pgPool?.options?.max ?? mysql2PoolSize(pool),
    },
    options,
  );
}

interface ConnectionProvider {
  provideConnection(use: (connection: unknown) => Promise<unknown>): Promise<unknown>;
}

interface Executing {
  getExecutor(): ConnectionProvider & { withConnectionProvider(provider: ConnectionProvider): unknown };
  withoutPlugins(): KyselyTransaction;
}

/**
 * The same transaction, which refuses each statement whose turn comes after its end. Kysely 0.28.2 runs them, so what a
 * handler writes after its timeout would commit by itself, and again with the next attempt.
 */
function guarded(transaction: KyselyTransaction, hasEnded: () => boolean): KyselyTransaction {
  const original = transaction as KyselyTransaction & Executing;
  const executor = original.getExecutor();
  const guard = executor.withConnectionProvider({
    provideConnection: (use) =>
      executor.provideConnection((connection) => (hasEnded() ? Promise.reject(ranTooLate()) : use(connection))),
  });
  // Kysely has no other way to copy a transaction with another executor. The copy keeps its plugins.
  Reflect.set(executor, 'withoutPlugins', () => guard);
  return original.withoutPlugins();
}
