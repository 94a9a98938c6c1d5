// How an application uses each library: how it connects, runs SQL in a transaction, and closes.
import 'reflect-metadata';
import { PrismaMariaDb } from '@prisma/adapter-mariadb';
import { PrismaPg } from '@prisma/adapter-pg';
import { is, sql as drizzleSql } from 'drizzle-orm';
import { MySqlTransaction } from 'drizzle-orm/mysql-core';
import { drizzle as drizzleOnMysql } from 'drizzle-orm/mysql2';
import { drizzle as drizzleOnPg } from 'drizzle-orm/node-postgres';
import { PgTransaction } from 'drizzle-orm/pg-core';
import { CamelCasePlugin, Kysely, sql as kyselySql, MysqlDialect, PostgresDialect, Transaction } from 'kysely';
import * as latest from 'kysely';
import * as early from 'kysely-early';
import { DataSource, EntityManager } from 'typeorm';
import mysqlPrisma from './dist/mysql/index.js';
import postgresPrisma from './dist/postgresql/index.js';
import { mysql2, pg } from './drivers.mjs';

const pgPool = (url, max) => new pg.Pool({ connectionString: url, max });
const mysqlPool = (uri, connectionLimit) => mysql2.createPool({ uri, connectionLimit });
const isPostgres = (url) => url.startsWith('postgres');

/** The early one runs statements after their transaction has ended. */
export const KYSELY_RELEASES = { latest, early };

/** Each gives `source` for its adapter, `isOwn` to recognize its transaction object, and `run` for SQL on that. */
export const LIBRARIES = {
  pg(url, size) {
    const source = pgPool(url, size);
    return {
      source,
      isOwn: (tx) => tx instanceof pg.Client,
      run: (tx, text) => tx.query(text),
      close: () => source.end(),
    };
  },

  mysql2(url, size) {
    const source = mysqlPool(url, size);
    return {
      source,
      isOwn: (tx) => tx instanceof mysql2.PromisePoolConnection,
      run: (tx, text) => tx.query(text),
      close: () => source.end(),
    };
  },

  async typeOrm(url, poolSize) {
    const type = isPostgres(url) ? 'postgres' : 'mariadb';
    const source = await new DataSource({ type, url, poolSize }).initialize();
    return {
      source,
      isOwn: (tx) => tx instanceof EntityManager && tx.queryRunner.isTransactionActive,
      run: (tx, text) => tx.query(text),
      close: () => source.destroy(),
    };
  },

  kysely(url, size) {
    const pool = isPostgres(url) ? pgPool(url, size) : mysqlPool(url, size).pool;
    const dialect = isPostgres(url) ? new PostgresDialect({ pool }) : new MysqlDialect({ pool });
    const source = new Kysely({ dialect, plugins: [new CamelCasePlugin()] });
    return {
      source,
      options: { pool },
      isOwn: (tx) => tx instanceof Transaction,
      run: (tx, text) => kyselySql.raw(text).execute(tx),
      close: () => source.destroy(),
    };
  },

  drizzle(url, size) {
    const source = isPostgres(url) ? drizzleOnPg(pgPool(url, size)) : drizzleOnMysql(mysqlPool(url, size));
    return {
      source,
      isOwn: (tx) => is(tx, isPostgres(url) ? PgTransaction : MySqlTransaction),
      run: async (tx, text) => tx.execute(drizzleSql.raw(text)),
      close: () => source.$client.end(),
    };
  },

  prisma(url, size) {
    const { hostname: host, port, username: user } = new URL(url);
    const source = isPostgres(url)
      ? new postgresPrisma.PrismaClient({ adapter: new PrismaPg({ connectionString: url, max: size }) })
      : new mysqlPrisma.PrismaClient({
          adapter: new PrismaMariaDb({ host, port: Number(port), user, database: 'test', connectionLimit: size }),
        });
    return {
      source,
      isOwn: (tx) => typeof tx.booking.create === 'function' && tx !== source,
      run: async (tx, text) => tx.$executeRawUnsafe(text),
      close: () => source.$disconnect(),
    };
  },
};
