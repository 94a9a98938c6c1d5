// For the programs that run under test/database/with-databases-installed.sh.
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { mysql2Database, pgDatabase } from 'nestjs-amqp10/database';
import { mysql2, pg } from '../database/libraries/drivers.mjs';

/** A `postgres` or a `mariadb` of our own on loopback. */
export function databaseServer(kind, port) {
  const script = (command) => () => promisify(execFile)('bash', ['test/database/server.sh', command, kind, `${port}`]);
  return {
    url: `${kind === 'postgres' ? 'postgres://postgres' : 'mysql://root'}@127.0.0.1:${port}/test`,
    start: script('start'),
    stop: script('stop'),
    kill: script('kill'),
    restart: script('restart'),
  };
}

export function openPool(url, size) {
  if (!url.startsWith('postgres')) return mysql2.createPool({ uri: url, connectionLimit: size });
  const ignoreErrors = (emitter) => emitter.on('error', () => {});
  return ignoreErrors(new pg.Pool({ connectionString: url, max: size })).on('connect', ignoreErrors);
}

export const databaseOn = (pool, options) => (pool instanceof pg.Pool ? pgDatabase : mysql2Database)(pool, options);

export const rowsOf = (pool, sql) => pool.query(sql).then((result) => result.rows ?? result[0]);

/** A transaction as an application would write it without the transport. */
export async function inPlainTransaction(pool, work) {
  const connection = await (pool instanceof pg.Pool ? pool.connect() : pool.getConnection());
  try {
    await connection.query('BEGIN');
    await work(connection);
    await connection.query('COMMIT');
  } catch (error) {
    await connection.query('ROLLBACK').catch(() => {});
    throw error;
  } finally {
    connection.release();
  }
}
