// The mode "database" against a plain transaction, on PostgreSQL with its default settings.
import { loadavg } from 'node:os';
import { tableSql } from 'nestjs-amqp10/database';
import { databaseServer, openPool } from '../support/database-server.mjs';
import { using } from '../support/rabbitmq-node.mjs';
import { interleave, printTable, runContender, withQueues } from './harness.mjs';

const OLD_ROWS = Number(process.env.OLD_ROWS ?? 10_000_000);
const SIZE = { warmUp: 3000, count: 10_000 };
const PLAIN = 'own transaction, awaited emit';
const EMPTY = 'database mode';
const FULL = `database mode, ${OLD_ROWS.toLocaleString('en')} old rows`;

/** Rows of the benchmark's own consumer, from 1,000 producers over the last six days, so that none is pruned. */
async function fill(pool, table) {
  const { rows: indexes } = await pool.query('SELECT indexname, indexdef FROM pg_indexes WHERE tablename = $1', [
    table,
  ]);
  const secondary = indexes.filter(({ indexname }) => !indexname.endsWith('pkey'));
  for (const { indexname } of secondary) await pool.query(`DROP INDEX ${indexname}`);
  await pool.query(`ALTER TABLE ${table} DROP CONSTRAINT ${table}_pkey`);
  await pool.query(`INSERT INTO ${table} (id, connection, handled_at)
    SELECT prefix || ('s' || producer || ':' || to_hex(n))::bytea, 'default', now() - (p * 10000 + n) * interval '50 ms'
    FROM (SELECT substr(id, 1, 8) AS prefix FROM empty_messages LIMIT 1) AS consumer,
      (SELECT p, left(encode(sha256(p::text::bytea), 'base64'), 16) AS producer FROM generate_series(0, ${OLD_ROWS / 10_000 - 1}) AS p) AS producers,
      generate_series(1, 10000) AS n`);
  await pool.query(`ALTER TABLE ${table} ADD PRIMARY KEY (id)`);
  for (const { indexdef } of secondary) await pool.query(indexdef);
  await pool.query(`VACUUM ANALYZE ${table}`);
  await pool.query('CHECKPOINT');
  const { rows } = await pool.query(`SELECT count(*)::int AS count FROM ${table}`);
  if (rows[0].count !== OLD_ROWS) throw new Error(`The table has ${rows[0].count} old rows`);
}

async function measure(url, databaseUrl, pool, rounds) {
  await pool.query('CREATE TABLE bookings (n bigserial PRIMARY KEY, id text, cents int)');
  for (const table of ['empty_messages', 'full_messages']) await pool.query(tableSql('postgres', { table }).join(';'));
  const job = { url, databaseUrl, queue: 'bench', program: 'contender-database' };
  const entry =
    (table, size = SIZE) =>
    () =>
      withQueues(url, ['bench', 'bench.out'], 'classic', async () => {
        await pool.query('TRUNCATE empty_messages, bookings');
        const latency = await runContender({ ...job, table, scenario: 'latency', warmUp: 50, count: 300 });
        await pool.query('TRUNCATE empty_messages');
        await runContender({
          ...job,
          ...size,
          program: 'contender-nest',
          transport: 'ours',
          inFlight: 200,
          scenario: 'send',
        });
        return { latency, forward: await runContender({ ...job, ...size, table, scenario: 'forward' }) };
      });
  // A few real rows first, whose ids tell the old ones how to begin.
  await entry('empty_messages', { warmUp: 1, count: 1 })();
  await fill(pool, 'full_messages');
  return interleave(rounds, { [PLAIN]: entry(), [EMPTY]: entry('empty_messages'), [FULL]: entry('full_messages') });
}

export async function measureDatabase(url, port, rounds) {
  const server = databaseServer('postgres', port);
  const results = await using([server], async () => {
    await server.start();
    const pool = openPool(server.url, 1);
    return measure(url, server.url, pool, rounds).finally(() => pool.end());
  });
  printTable(
    `A handler that inserts a row and emits (load average ${loadavg()[1].toFixed(1)})`,
    ['Contender', 'Messages/s', 'Share', 'CPU µs', 'Commit to consumer, p50 ms', 'p99 ms'],
    Object.entries(results).map(([name, { forward, latency }]) => [
      name,
      forward.rate,
      (forward.rate / results[PLAIN].forward.rate).toFixed(2),
      forward.cpu,
      latency.p50,
      latency.p99,
    ]),
  );
}
