import { TransactionError, TransactionRolledBackError } from '../../client/index.js';
import { ignore } from '../../timing/waiting.js';
import {
  defineDatabase,
  requireMethods,
  type AmqpDatabase,
  type DatabaseOptions,
  type IsolationLevel,
} from '../adapter.js';
import { hold, lendAndWatch } from './lease.js';
import { mysql2PoolSize } from './mysql2.js';
import { cancelPgStatement } from './pg-cancel.js';

/** What is used of an `EntityManager` of TypeORM. */
export interface TypeOrmManager {
  query(sql: string, parameters?: string[]): Promise<unknown>;
}

/** What is used of a `QueryRunner` of TypeORM. */
export interface TypeOrmQueryRunner {
  readonly manager: unknown;
  readonly isTransactionActive: boolean;
  connect(): Promise<unknown>;
  startTransaction(isolation?: Uppercase<IsolationLevel>): Promise<void>;
  commitTransaction(): Promise<void>;
  rollbackTransaction(): Promise<void>;
  release(): Promise<void>;
}

/** What is used of a `DataSource` of TypeORM. */
export interface TypeOrmDataSource {
  readonly driver: object;
  createQueryRunner(): TypeOrmQueryRunner;
  createEntityManager(runner: never): TypeOrmManager;
}

/** For a `DataSource` of TypeORM. Handlers get an `EntityManager`. Throws ConfigurationError. */
export function typeOrmDatabase(dataSource: TypeOrmDataSource, options?: DatabaseOptions): AmqpDatabase {
  requireMethods(dataSource, ['createQueryRunner'], 'typeOrmDatabase needs a DataSource of TypeORM');
  return defineDatabase<TypeOrmManager>(
    {
      async transaction(work, { isolation, signal }) {
        const runner = dataSource.createQueryRunner();
        const release = (): void => void runner.release().catch(ignore);
        const connection = (await runner.connect().catch((error: unknown) => {
          release();
          throw error;
        })) as { destroy?(): void; end(): Promise<void> };
        const destroy = (): void => {
          if (connection.destroy) connection.destroy();
          else connection.end().catch(ignore);
          release();
        };
        const rollBack = (): Promise<void> => endWhole(runner, () => runner.rollbackTransaction());
        const commit = (): Promise<void> => endWhole(runner, () => runner.commitTransaction());
        const steps = async (): ReturnType<typeof work> => {
          await runner.startTransaction(isolation?.toUpperCase() as Uppercase<IsolationLevel> | undefined);
          const { manager } = runner;
          const result = await lendAndWatch(runner, (lent) => work(dataSource.createEntityManager(lent as never)));
          // Making a manager has replaced the runner's own, which subscribers to the commit are given.
          Object.assign(runner, { manager });
          return result;
        };
        return hold({ rollBack, cancel: () => cancelPgStatement(connection), release, destroy }, signal, steps, commit);
      },
      source: dataSource,
      query: (manager, sql, parameters) => manager.query(sql, parameters),
      poolSize() {
        const { master, pool } = dataSource.driver as { master?: { options?: { max?: number } }; pool?: unknown };
        return master?.options?.max ?? mysql2PoolSize(pool);
      },
    },
    options,
  );
}

/** While a nested transaction is open, TypeORM would end only its savepoint, and the pool's next user the rest. */
async function endWhole(runner: TypeOrmQueryRunner, end: () => Promise<void>): Promise<void> {
  const problem = 'A nested transaction of TypeORM was still open when the work ended. Await it';
  const { transactionDepth = 1 } = runner as { transactionDepth?: number };
  if (transactionDepth > 1) throw new TransactionRolledBackError(problem);
  await end();
  if (runner.isTransactionActive) throw new TransactionError(problem);
}
