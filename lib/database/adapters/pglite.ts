import { defineDatabase, requireMethods, type AmqpDatabase, type DatabaseOptions } from '../adapter.js';
import { lendAndWatch } from './lease.js';

/** What is used of a `Transaction` of PGlite. */
export interface PgliteTransaction {
  query(sql: string, parameters?: string[]): Promise<{ rows: unknown[] }>;
}

/** What is used of a `PGlite`. */
export interface PgliteInstance {
  transaction<Result>(work: (transaction: PgliteTransaction) => Promise<Result>): Promise<Result>;
}

/** For PGlite, which is PostgreSQL in this process. Handlers get its `Transaction`. Throws ConfigurationError. */
export function pgliteDatabase(pglite: PgliteInstance, options?: DatabaseOptions): AmqpDatabase {
  requireMethods(pglite, ['transaction'], 'pgliteDatabase needs a PGlite');
  // It has one connection, so its transactions are serial at any isolation level.
  return defineDatabase<PgliteTransaction>(
    {
      transaction: (work) => pglite.transaction((transaction) => lendAndWatch(stayingOpen(transaction), work)),
      query: async (transaction, sql, parameters) => (await transaction.query(sql, parameters)).rows,
      poolSize: () => 1,
    },
    options,
  );
}

/** After PGlite's own `rollback`, every statement fails, which would pass for a lost connection and spend no attempt. */
function stayingOpen(transaction: PgliteTransaction): PgliteTransaction {
  const rollback = async (): Promise<void> => {
    await Promise.all([transaction.query('ROLLBACK'), transaction.query('BEGIN')]);
  };
  return Object.create(transaction, { rollback: { value: rollback, writable: true } }) as PgliteTransaction;
}
