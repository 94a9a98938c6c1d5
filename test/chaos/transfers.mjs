// Moves money through two services in a row while seeded faults strike, and then audits their books.
// In the mode "database" each transfer must be booked once. In the mode "deferred" the audit must find repeats.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { connect } from 'nestjs-amqp10/client';
import { FaultProxy } from 'nestjs-amqp10/testing';
import { databaseServer, openPool } from '../support/database-server.mjs';
import { manage, rabbitMqNode, using } from '../support/rabbitmq-node.mjs';
import { seededRandom } from '../support/random.mjs';
import { startTcpProxy } from '../support/tcp-proxy.mjs';
import { audit, countUnsent, createBooks, SIDES, transferNumber } from './ledger.mjs';

const text = (value) => ({ type: 'string', default: value });
const { values } = parseArgs({
  options: {
    transfers: text('100000'),
    faults: text('100'),
    mode: text('database'),
    database: text('postgres'),
    seed: text('1'),
    port: text('25711'),
  },
});
const [total, faultCount, port] = [values.transfers, values.faults, values.port].map(Number);
const PROCESSES = 3;
/** The producer stays this close to the second service, so that every fault meets traffic in both. */
const MAX_LEAD = Math.min(400, total / (faultCount + 1) / 2);
const STALL_AFTER = 180_000;
const CLIENT_OPTIONS = { idleTimeout: 10_000, errorPolicy: { startupTimeout: STALL_AFTER, maxDelay: 1000 } };

const broker = rabbitMqNode(port);
const database = databaseServer(values.database, port + 1);
const reached = new Set();
/** The producer sends no transfer from this one on. It keeps them back for the faults still to come. */
let sendLimit = 0;

/** It adds up its own waits, so that time in which the machine was suspended is no stall. */
async function until(condition, what, interval = 25) {
  for (let waited = 0; !(await condition()); waited += interval) {
    if (waited > STALL_AFTER) throw new Error(`Stalled waiting for ${what}, after ${reached.size} transfers`);
    await sleep(interval);
  }
}

function startService(options) {
  const child = spawn(process.execPath, ['test/chaos/ledger-service.mjs', JSON.stringify(options)], {
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  createInterface(child.stdout).on('line', (line) => reached.add(Number(line)));
  child.on('exit', (code) => {
    if (!code) return;
    console.error(`A process of the ${options.side} service failed with code ${code}`);
    process.exitCode = 1;
  });
  return { options, child, exited: once(child, 'close') };
}

async function produce(sender) {
  const send = (n) =>
    sender
      .send({
        messageId: `transfer-${n}`,
        contentType: 'application/json',
        body: Buffer.from(JSON.stringify(transferNumber(n))),
      })
      .catch(() => sleep(200).then(() => send(n)));
  const sends = [];
  for (let n = 0; n < total; n++) {
    await until(() => n < sendLimit && n - reached.size < MAX_LEAD, 'room to send');
    sends.push(send(n));
  }
  await Promise.all(sends);
}

async function strike(faults) {
  const random = seededRandom(values.seed);
  const kinds = Object.keys(faults);
  const schedule = Array.from({ length: faultCount }, (_, index) => ({
    kind: kinds[index % kinds.length],
    order: random(),
  }));
  const share = total / (faultCount + 1);
  for (const [index, { kind }] of schedule.sort((a, b) => a.order - b.order).entries()) {
    sendLimit = share * (index + 1);
    const due = share * (index + 0.2 + random() * 0.3);
    await until(() => reached.size >= due, `fault ${index + 1}`);
    await faults[kind](random);
    if ((index + 1) % 10 === 0) console.error(`${index + 1} faults, ${reached.size} transfers`);
  }
  sendLimit = total;
  return Object.fromEntries(kinds.map((kind) => [kind, schedule.filter((fault) => fault.kind === kind).length]));
}

async function countIn(connection, queues) {
  let count = 0;
  for (const queue of queues)
    count += Number((await manage(connection, 'GET', `/queues/${queue}`)).body.get('message_count'));
  return count;
}

/** Waits until no repeat can still be on its way: an audit that came sooner would not see it. */
async function untilQuiet(connection, pool) {
  await until(() => reached.size === total, 'the last transfers');
  let quietRounds = 0;
  await until(
    async () => {
      const unsent = values.mode === 'database' ? await countUnsent(pool, 'debit') : 0;
      const { stdout } = await broker.ctl('list_queues', '--quiet', '--no-table-headers', 'name', 'messages');
      const isEmpty = SIDES.every((side) => new RegExp(`^${side}\\s+0$`, 'm').test(stdout));
      quietRounds = unsent === 0 && isEmpty && (await countIn(connection, SIDES)) === 0 ? quietRounds + 1 : 0;
      return quietRounds === 2;
    },
    'the queues and the table to empty',
    2000,
  );
}

function judge(books, deadLetters) {
  const all = Object.values(books);
  if (deadLetters > 0 || all.some(({ missing }) => missing > 0)) return 'Transfers were lost';
  const isExact = all.every((side) => side['booked again'] === 0 && side['wrong balances'] === 0);
  if (values.mode !== 'database')
    return isExact ? 'The control found no double booking, so the check proves nothing' : undefined;
  return isExact && books.debit.sum + books.credit.sum === 0 ? undefined : 'The books do not add up';
}

async function run() {
  await Promise.all([broker.start(), database.start()]);
  const pool = openPool(database.url, 1);
  await createBooks(pool);
  const [toBroker, toDatabase] = await Promise.all([
    FaultProxy.start({ url: broker.url }),
    startTcpProxy(database.url),
  ]);
  const options = { ...CLIENT_OPTIONS, url: toBroker.url, databaseUrl: toDatabase.url, mode: values.mode };
  const connection = await connect({ ...CLIENT_OPTIONS, url: toBroker.url, onError() {} });
  const sender = await connection.openSender({ queue: 'debit' });
  const services = SIDES.flatMap((side) => Array.from({ length: PROCESSES }, () => startService({ ...options, side })));
  const start = performance.now();
  try {
    const struck = strike({
      'consumer kill -9'(random) {
        const index = Math.floor(random() * services.length);
        services[index].child.kill('SIGKILL');
        services[index] = startService(services[index].options);
      },
      'broker kill -9': () => broker.kill().then(broker.restart),
      'database kill -9': () => database.kill().then(database.restart),
      'cut to the broker': () => toBroker.cut(),
      'cut to the database': () => toDatabase.cut(),
    });
    const [faults] = await Promise.all([struck, produce(sender)]);
    await untilQuiet(connection, pool);
    const books = { debit: await audit(pool, 'debit', total), credit: await audit(pool, 'credit', total) };
    const deadLetters = await countIn(
      connection,
      SIDES.map((side) => `${side}.dlq`),
    );
    const seconds = Math.round((performance.now() - start) / 1000);
    console.log(
      `${total} transfers on ${values.database} in the mode ${values.mode}, seed ${values.seed}, ${seconds} s`,
    );
    console.log({ ...faults, deadLetters });
    console.table(books);
    const problem = judge(books, deadLetters);
    if (problem) throw new Error(problem);
  } finally {
    for (const { child } of services) child.kill('SIGKILL');
    await Promise.all([connection.close({ timeout: 1000 }), pool.end(), ...services.map(({ exited }) => exited)]);
    await Promise.all([toBroker.stop(), toDatabase.stop()]);
  }
}

await using([broker, database], run).catch((error) => {
  console.error(error);
  process.exit(1);
});
