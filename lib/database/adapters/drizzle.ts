import { ConfigurationError } from '../../client/index.js';
import {
  defineDatabase,
  requireMethods,
  type AmqpDatabase,
  type DatabaseAdapter,
  type DatabaseOptions,
  type IsolationLevel,
} from '../adapter.js';
import { mysql2Adapter, type Mysql2Pool } from './mysql2.js';
import { pgAdapter, type PgPool } from './pg.js';

/** What is used of a transaction of Drizzle. */
export interface DrizzleTransaction {
  execute(query: never): PromiseLike<unknown>;
}

/** What is used of a database of Drizzle. */
export interface DrizzleInstance {
  transaction<Result>(
    work: (transaction: DrizzleTransaction) => Promise<Result>,
    config?: { isolationLevel: IsolationLevel },
  ): Promise<Result>;
}

interface Queryable {
  query(...args: unknown[]): unknown;
}

const BOUNDARIES = new Set<unknown>(['begin', 'commit', 'rollback']);

/** For a database of Drizzle, on PostgreSQL or MySQL. Handlers get its transaction. Throws ConfigurationError. */
export function drizzleDatabase(drizzle: DrizzleInstance, options?: DatabaseOptions): AmqpDatabase {
  requireMethods(drizzle, ['transaction', 'execute'], 'drizzleDatabase needs what drizzle() returns');
  const { session } = drizzle as { session?: DrizzleInstance & { client?: object } };
  const client = session?.client ?? {};
  const driver = driverAdapterOf(client);
  return defineDatabase<DrizzleTransaction>(
    {
      transaction(work, begin) {
        if (!driver) return drizzle.transaction(work, begin.isolation && { isolationLevel: begin.isolation });
        return driver.transaction((connection) => {
          const joined = Object.create(session!, {
            client: { value: withoutBoundaries(connection as Queryable) },
          }) as DrizzleInstance;
          return joined.transaction(work);
        }, begin);
      },
      async query(transaction, sql, params) {
        // All that Drizzle asks of the result of its sql`` tag, which cannot be had without importing it.
        const result = await transaction.execute({ getSQL: () => ({ toQuery: () => ({ sql, params }) }) } as never);
        if (!Array.isArray(result)) return (result as { rows: unknown }).rows;
        return Array.isArray(result[0]) ? (result[0] as unknown) : result;
      },
      source: driver?.source ?? drizzle,
      poolSize: () => ('waitReady' in client ? 1 : driver?.poolSize?.()),
    },
    options,
  );
}

/**
 * On a pool of pg or mysql2, the transaction is that of the driver's adapter. Drizzle's own loses its connection when
 * BEGIN fails, and goes on taking statements after it has given the connection back.
 */
function driverAdapterOf(client: object): DatabaseAdapter | undefined {
  if ('totalCount' in client) return pgAdapter(client as PgPool);
  if ('getConnection' in client) return mysql2Adapter(client as Mysql2Pool);
  if (!('connectionParameters' in client || 'beginTransaction' in client)) return undefined;
  throw new ConfigurationError(
    'drizzleDatabase needs Drizzle on a pool: each transaction takes a connection of its own',
  );
}

/** A connection that is in a transaction already, and so leaves out Drizzle's statements that begin and end one. */
function withoutBoundaries(connection: Queryable): Queryable {
  const query = (...args: unknown[]): unknown => {
    const { text, sql } = Object(args[0]) as { text?: unknown; sql?: unknown };
    return BOUNDARIES.has(text ?? sql) ? Promise.resolve([{}]) : connection.query(...args);
  };
  return Object.create(connection, { query: { value: query } }) as Queryable;
}
