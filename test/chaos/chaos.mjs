// Sends numbered messages through Nest handlers on RabbitMQ 4 while seeded faults strike, and checks that none is lost.
import 'reflect-metadata';
import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { EventEmitter, once } from 'node:events';
import { createInterface } from 'node:readline';
import { parseArgs } from 'node:util';
import { AmqpClientProxy } from 'nestjs-amqp10';
import { connect } from 'nestjs-amqp10/client';
import { FaultProxy } from 'nestjs-amqp10/testing';
import { lastValueFrom } from 'rxjs';
import { manage, rabbitMqNode, using } from '../support/rabbitmq-node.mjs';
import { seededRandom } from '../support/random.mjs';

const text = (value) => ({ type: 'string', default: value });
const { values } = parseArgs({
  options: {
    messages: text('100000'),
    faults: text('50'),
    seed: text('1'),
    port: text('25691'),
    cluster: { type: 'boolean' },
  },
});
const [total, faultCount, firstPort] = [values.messages, values.faults, values.port].map(Number);
const QUEUE = 'chaos';
const IN_FLIGHT = 200;
/** The producer stays this close to the consumers, so that every fault meets traffic on both. */
const MAX_LEAD = Math.min(2000, total / faultCount / 2);
const STALL_AFTER = 120_000;

const cluster = { COOKIE: randomUUID(), FIRST_PORT: String(firstPort) };
const nodes = (values.cluster ? [0, 1, 2] : [0]).map((index) => rabbitMqNode(firstPort + index, cluster));
const handled = new Uint32Array(total);
const tally = { distinct: 0, duplicates: 0, confirmed: 0, failedEmits: 0, pending: 0 };
const progress = new EventEmitter().setMaxListeners(0);
/** The producer sends no number from this one on. It keeps messages back for the faults still to come. */
let sendLimit = 0;

async function until(condition, what) {
  const signal = AbortSignal.timeout(STALL_AFTER);
  while (!condition()) {
    await once(progress, 'step', { signal }).catch(() =>
      Promise.reject(new Error(`Stalled waiting for ${what}: ${JSON.stringify(tally)}`)),
    );
  }
}

function startConsumer(options) {
  const child = spawn(process.execPath, ['test/chaos/consumer.mjs', JSON.stringify({ ...options, queue: QUEUE })], {
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  createInterface(child.stdout).on('line', (line) => {
    tally[handled[Number(line)]++ === 0 ? 'distinct' : 'duplicates']++;
    progress.emit('step');
  });
  child.on('exit', (code) => {
    if (!code) return;
    console.error(`A consumer failed with code ${code}`);
    process.exitCode = 1;
  });
  return Object.assign(child, { exited: once(child, 'close') });
}

async function produce(client) {
  let next = 0;
  const emit = async (n) => {
    tally.pending++;
    const isConfirmed = await lastValueFrom(client.emit(QUEUE, { n })).then(
      () => true,
      () => false,
    );
    tally.pending--;
    tally[isConfirmed ? 'confirmed' : 'failedEmits']++;
    progress.emit('step');
    if (!isConfirmed) await new Promise((resolve) => setTimeout(resolve, 200)).then(() => emit(n));
  };
  while (next < total) {
    await until(
      () => next < sendLimit && tally.pending < IN_FLIGHT && next - tally.distinct < MAX_LEAD,
      'room to send',
    );
    void emit(next++);
  }
  await until(() => tally.confirmed === total, 'the last confirmations');
}

async function queueInfo(queue) {
  const connection = await connect({ url: nodes.map(({ url }) => url), onError() {} });
  return (await manage(connection, 'GET', `/queues/${queue}`).finally(() => connection.close())).body;
}

async function startNodes() {
  await nodes[0].start();
  for (const node of nodes.slice(1)) {
    await node.start();
    await node.ctl('join_cluster', nodes[0].name);
  }
}

async function run() {
  await startNodes();
  const proxies = await Promise.all(nodes.map(({ url }) => FaultProxy.start({ url })));
  // Each process prefers another node.
  const optionsFor = (index) => ({
    url: proxies.map((_, step) => proxies[(index + step) % proxies.length].url),
    idleTimeout: 3000,
    errorPolicy: { startupTimeout: STALL_AFTER },
  });
  const client = new AmqpClientProxy({ ...optionsFor(0), errorHooks: [{ onError() {} }] });
  await (await client.connect()).openSender({ queue: QUEUE });
  const consumers = nodes.map((_, index) => startConsumer(optionsFor(index)));
  const random = seededRandom(values.seed);
  let restarting;
  const faults = {
    cut: () => proxies.forEach((proxy) => proxy.cut()),
    'black hole': () => proxies.forEach((proxy) => proxy.blackHole()),
    'consumer kill -9'() {
      const index = Math.floor(random() * consumers.length);
      consumers[index].kill('SIGKILL');
      consumers[index] = startConsumer(optionsFor(index));
    },
    async [values.cluster ? 'leader kill -9' : 'broker kill -9']() {
      const leader = (await queueInfo(QUEUE)).get('leader');
      const node = nodes.find(({ name }) => name === leader) ?? nodes[0];
      await node.kill();
      // A cluster has to go on without the node; a single broker must come back first.
      if (values.cluster) restarting = () => node.restart();
      else await node.restart();
    },
  };
  const kinds = Object.keys(faults);
  const schedule = Array.from({ length: faultCount }, (_, index) => ({
    kind: kinds[index % kinds.length],
    order: random(),
  })).sort((a, b) => a.order - b.order);
  const recoveries = Object.fromEntries(kinds.map((kind) => [kind, []]));
  const share = total / (faultCount + 1);

  const strike = async () => {
    for (const [index, { kind }] of schedule.entries()) {
      sendLimit = Math.floor(share * (index + 1));
      progress.emit('step');
      const due = share * (index + 0.1 + random() * 0.4);
      await until(() => tally.distinct >= due, `fault ${index}`);
      await faults[kind]();
      const [start, before] = [performance.now(), tally.confirmed];
      sendLimit = Math.floor(share * (index + 1.1));
      progress.emit('step');
      // Recovered means that a message which had not been sent yet has been confirmed and handled.
      const fresh = Math.min(sendLimit - 1, before + 2 * IN_FLIGHT);
      await until(() => handled[fresh] > 0 && tally.confirmed > before, `recovery from ${kind}`);
      recoveries[kind].push(performance.now() - start);
      await restarting?.();
      restarting = undefined;
    }
    sendLimit = total;
    progress.emit('step');
  };

  try {
    await Promise.all([produce(client), strike()]);
    await until(() => tally.distinct === total, 'the confirmed messages');
    const deadLetters = Number((await queueInfo(`${QUEUE}.dlq`)).get('message_count'));
    report(recoveries, deadLetters);
    if (deadLetters > 0 || tally.pending > 0) process.exitCode = 1;
  } finally {
    for (const consumer of consumers) consumer.stdin.end();
    await Promise.all([client.close(), ...consumers.map(({ exited }) => exited)]);
    await Promise.all(proxies.map((proxy) => proxy.stop()));
  }
}

function report(recoveries, deadLetters) {
  const { confirmed, distinct, duplicates, failedEmits, pending } = tally;
  console.log(`${nodes.length} node(s), seed ${values.seed}, ${faultCount} faults`);
  console.log({
    confirmed,
    lost: confirmed - distinct,
    duplicates,
    deadLetters,
    failedEmits,
    pendingPromises: pending,
  });
  const row = (times) => ({
    count: times.length,
    'median ms to recover': Math.round(times.toSorted((a, b) => a - b)[times.length >> 1]),
    'longest ms': Math.round(Math.max(...times)),
  });
  console.table(Object.fromEntries(Object.entries(recoveries).map(([kind, times]) => [kind, row(times)])));
}

await using(nodes, run).catch((error) => {
  console.error(error);
  process.exit(1);
});
