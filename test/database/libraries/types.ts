// Each library's own types fit its adapter. This is only compiled.
import { PGlite } from '@electric-sql/pglite';
import { drizzle as drizzleOnMysql } from 'drizzle-orm/mysql2';
import { drizzle as drizzleOnPg } from 'drizzle-orm/node-postgres';
import type { Kysely } from 'kysely';
import mysql from 'mysql2';
import mysqlWithPromises from 'mysql2/promise';
import pg from 'pg';
import type { DataSource } from 'typeorm';
import * as adapters from '../../../lib/database/index.js';
import type { PrismaClient as PrismaOnMysql } from './dist/mysql/index.js';
import type { PrismaClient as PrismaOnPg } from './dist/postgresql/index.js';

declare const kysely: Kysely<{ bookings: { name: string } }>;
declare const dataSource: DataSource, prismaOnPg: PrismaOnPg, prismaOnMysql: PrismaOnMysql;

adapters.pgDatabase(new pg.Pool());
adapters.mysql2Database(mysql.createPool({}));
adapters.mysql2Database(mysqlWithPromises.createPool({}));
adapters.pgliteDatabase(new PGlite());
adapters.typeOrmDatabase(dataSource);
adapters.kyselyDatabase(kysely, { pool: new pg.Pool() });
adapters.kyselyDatabase(kysely, { pool: mysql.createPool({}) });
adapters.drizzleDatabase(drizzleOnPg(new pg.Pool()));
adapters.drizzleDatabase(drizzleOnMysql(mysqlWithPromises.createPool({})));
adapters.prismaDatabase(prismaOnPg);
adapters.prismaDatabase(prismaOnMysql);
// @ts-expect-error A client is not a pool.
adapters.pgDatabase(new pg.Client());
