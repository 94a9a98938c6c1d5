export {
  defineDatabase,
  type AmqpDatabase,
  type BeginOptions,
  type DatabaseAdapter,
  type DatabaseOptions,
  type IsolationLevel,
} from './adapter.js';
export { drizzleDatabase } from './adapters/drizzle.js';
export { kyselyDatabase, type KyselyDatabaseOptions } from './adapters/kysely.js';
export { mysql2Database } from './adapters/mysql2.js';
export { pgDatabase, type PgDatabaseOptions } from './adapters/pg.js';
export { pgliteDatabase } from './adapters/pglite.js';
export { prismaDatabase } from './adapters/prisma.js';
export { typeOrmDatabase } from './adapters/typeorm.js';
export { DatabaseError, RowSetAsideError, type DatabaseFault } from './errors.js';
export type { DatabaseHealth } from './message-store.js';
export type { DatabaseFamily } from './table/family.js';
export { tableSql } from './table/layout.js';
