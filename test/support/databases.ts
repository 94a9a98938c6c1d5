import { randomUUID } from 'node:crypto';
import { afterAll } from '@jest/globals';
import * as adapters from '../../lib/database/index.js';
import { later } from './cleanup.js';

export const onRealDatabases = Boolean((globalThis as any).ON_REAL_DATABASES);

/** A library on a database. */
export interface Target {
  name: string;
  library: string;
  family: adapters.DatabaseFamily;
  url: string;
}

function serverTargets(): Target[] {
  const { POSTGRES_URL, MARIADB_URL } = process.env;
  if (!POSTGRES_URL || !MARIADB_URL)
    throw new Error('POSTGRES_URL or MARIADB_URL is not set: use npm run test:databases');
  const on = (server: string, family: Target['family'], url: string, driver: string) =>
    [driver, 'typeOrm', 'kysely', 'drizzle', 'prisma'].map((library) => ({
      name: `${library} on ${server}`,
      library,
      family,
      url,
    }));
  return [...on('PostgreSQL', 'postgres', POSTGRES_URL, 'pg'), ...on('MariaDB', 'mysql', MARIADB_URL, 'mysql2')];
}

/** Every library on every server in the project "databases", else PGlite. */
export const TARGETS: Target[] = onRealDatabases
  ? serverTargets()
  : [{ name: 'PGlite', library: 'pglite', family: 'postgres', url: '' }];

/** One for each server, for what does not depend on the library. */
export const DRIVERS = TARGETS.filter(({ library }) => ['pglite', 'pg', 'mysql2'].includes(library));

let pglite: any;
// Compiling PostgreSQL and making its first database can take a busy machine longer than a test may.
beforeAll(async () => {
  if (!onRealDatabases) pglite = await (await import('@electric-sql/pglite')).PGlite.create();
}, 120_000);
afterAll(() => pglite?.close());

async function openLibrary({ library, url }: Target, poolSize: number) {
  if (library === 'pglite') {
    return {
      source: pglite,
      isOwn: (tx: any) => 'rollback' in tx,
      run: (tx: any, text: string) => tx.query(text),
    } as any;
  }
  const { LIBRARIES } = await import('../database/libraries/libraries.mjs');
  const opened = await LIBRARIES[library](url, poolSize);
  later(opened.close);
  return opened;
}

export const uniqueName = (name: string) => `${name}_${randomUUID().slice(0, 8)}`;

/** A new table of bookings and a new name for the transport's table, with a way to look at both from outside. */
export async function startDatabase(target: Target) {
  const driver = DRIVERS.find(({ family }) => family === target.family)!;
  const { source: outside } = await openLibrary(driver, 3);
  const rows = async (text: string): Promise<any[]> => {
    const result = await outside.query(text);
    return result.rows ?? result[0];
  };
  const [table, bookings] = [uniqueName('messages'), uniqueName('bookings')];
  await rows(`CREATE TABLE ${bookings} (name varchar(100) NOT NULL)`);
  const count = async (where = '1 = 1') =>
    Number((await rows(`SELECT count(*) AS n FROM ${table} WHERE ${where}`))[0].n);

  /** Connects as one instance of the application would. */
  async function connect({ poolSize = 4, url = target.url, ...options }: Record<string, any> = {}) {
    const opened = await openLibrary({ ...target, url }, poolSize);
    const make = (adapters as any)[`${target.library}Database`];
    return {
      database: make(opened.source, { table, migrate: true, ...opened.options, ...options }) as adapters.AmqpDatabase,
      source: opened.source,
      pool: opened.options?.pool,
      isOwn: opened.isOwn as (tx: unknown) => boolean,
      run: opened.run as (tx: unknown, text: string) => Promise<unknown>,
      book: (tx: unknown, name: unknown): Promise<unknown> =>
        opened.run(tx, `INSERT INTO ${bookings} VALUES ('${name}')`),
    };
  }

  return {
    table,
    bookings,
    rows,
    count,
    connect,
    booked: async () => (await rows(`SELECT name FROM ${bookings} ORDER BY name`)).map(({ name }) => name),
    /** Makes it as if the sweep's wait had passed. */
    makeDue: () => rows(`UPDATE ${table} SET due_at = due_at - INTERVAL '1' DAY`),
    age: (days: number) => rows(`UPDATE ${table} SET handled_at = handled_at - INTERVAL '${days}' DAY`),
  };
}

/** Asks until the answer is true. A database has no event to wait for. */
export async function eventually(isTrue: () => unknown) {
  const end = performance.now() + 25_000;
  while (!(await isTrue())) {
    if (performance.now() > end) throw new Error(`It never came true: ${isTrue}`);
    await new Promise((resolve) => setTimeout(resolve, 20));
  }
}
