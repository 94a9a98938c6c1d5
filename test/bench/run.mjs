// npm run bench [-- SUITE... --rounds 5]. docs/performance.md has the method.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { rmSync, writeFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { temporaryFolder } from '../support/outside-app.mjs';
import { rabbitMqNode, using } from '../support/rabbitmq-node.mjs';
import { barChart } from './chart.mjs';
import { measureCommands } from './commands.mjs';
import { measureDistance } from './distance.mjs';
import { measureDatabase } from './database.mjs';
import { installNest, interleave, mapValues, printTable, runContender, withQueues } from './harness.mjs';
import { measureMemory } from './memory.mjs';

const { values, positionals } = parseArgs({
  options: { rounds: { type: 'string', default: '5' } },
  allowPositionals: true,
});
const rounds = Number(values.rounds);
const node = rabbitMqNode(25695);
const BASE = { url: node.url, queue: 'bench', inFlight: 200, warmUp: 20_000, count: 100_000 };
const OURS = { program: 'contender-nest', transport: 'ours' };

/** An entry that runs scenarios in turn on one new queue: what `send` leaves, `receive` takes. */
function entry(job, scenarios = ['send', 'receive'], type = 'classic') {
  const names = job.patterns ? Array.from({ length: job.patterns }, (_, n) => `bench.${n}`) : ['bench', 'bench.out'];
  return () =>
    withQueues(node.url, names, type, async () => {
      const results = {};
      for (const scenario of scenarios) results[scenario] = await runContender({ ...BASE, ...job, scenario });
      return results;
    });
}

function printResults(title, results) {
  const rows = Object.entries(results).flatMap(([name, scenarios]) =>
    Object.entries(scenarios).map(([scenario, { cpu, rate, p50, p99, memory }]) => [
      scenario,
      name,
      cpu,
      rate,
      p50,
      p99,
      memory,
    ]),
  );
  const order = [...new Set(rows.map(([scenario]) => scenario))];
  rows.sort((a, b) => order.indexOf(a[0]) - order.indexOf(b[0]));
  printTable(title, ['Work', 'Contender', 'CPU µs', 'Messages/s', 'p50 ms', 'p99 ms', 'Peak MiB'], rows);
}

function printRatios(results, pairs) {
  const rows = pairs.flatMap(([ours, theirs]) =>
    Object.keys(results[ours]).map((scenario) => [
      scenario,
      `${ours} against ${theirs}`,
      (results[theirs][scenario].cpu / results[ours][scenario].cpu).toFixed(2),
    ]),
  );
  printTable('Times less CPU', ['Work', 'Pair', 'Ratio'], rows);
}

let peersFolder;
/** Installs, once, the packages that a team would also weigh. */
const peers = () =>
  (peersFolder ??= installNest(temporaryFolder(), 12, ['@golevelup/nestjs-rabbitmq@9', 'rabbitmq-client@5']));

/** The floor for receiving, on the messages that our transport or our client sends. */
const floor = (withNest) => () =>
  withQueues(node.url, ['bench'], 'classic', async () => {
    await runContender({ ...BASE, ...(withNest ? OURS : { program: 'contender-client' }), scenario: 'send' });
    return { receive: await runContender({ ...BASE, program: 'contender-floor', scenario: 'receive', withNest }) };
  });

const charted = {};
const suites = {
  async clients() {
    const entries = mapValues({ 'our client': 'client', rhea: 'rhea', amqplib: 'amqplib' }, (name) =>
      entry({ program: `contender-${name}` }),
    );
    entries['rabbitmq-client'] = entry({ program: 'contender-rabbitmq-client', cwd: await peers() });
    entries.floor = async () => ({
      ...(await entry({ program: 'contender-send-floor' }, ['send'])()),
      ...(await floor(false)()),
    });
    const results = await interleave(rounds, entries);
    printResults('Clients', (charted.clients = results));
    printRatios(results, [
      ['our client', 'rhea'],
      ['floor', 'our client'],
    ]);
  },

  async nest() {
    const folder = temporaryFolder();
    const entries = {};
    for (const [version, cwd] of [
      [11, await installNest(folder, 11)],
      [12, '.'],
    ]) {
      for (const [label, transport] of [
        ['ours', 'ours'],
        ['Transport.RMQ', 'rmq'],
      ]) {
        const job = { ...OURS, transport, cwd };
        const [events, requests] = [entry(job), entry({ ...job, warmUp: 10_000, count: 40_000 }, ['request'])];
        const alone = entry({ ...job, inFlight: 1, warmUp: 5000, count: 5000 }, ['request']);
        entries[`${label}, Nest ${version}`] = async () => ({
          ...(await events()),
          ...(await requests()),
          'request, 1 in flight': (await alone()).request,
        });
      }
    }
    entries['@golevelup/nestjs-rabbitmq, Nest 12'] = entry({ program: 'contender-golevelup', cwd: await peers() });
    entries['floor, Nest 12'] = floor(true);
    const results = await interleave(rounds, entries).finally(() => rmSync(folder, { recursive: true }));
    printResults('Nest transports', (charted.nest = results));
    printRatios(results, [
      ...[11, 12].map((version) => [`ours, Nest ${version}`, `Transport.RMQ, Nest ${version}`]),
      ['floor, Nest 12', 'ours, Nest 12'],
    ]);
  },

  async codec() {
    const measure = (codec, scenario) =>
      runContender({ program: 'contender-codec', codec, scenario, warmUp: 100_000, count: 500_000 });
    const results = await interleave(
      rounds,
      mapValues({ ours: 0, rhea: 0 }, (_, codec) => async () => ({
        encode: await measure(codec, 'encode'),
        decode: await measure(codec, 'decode'),
      })),
    );
    printResults('Codecs', results);
    printRatios(results, [['ours', 'rhea']]);
  },

  async scaling() {
    const shapes = {
      '10 patterns': { patterns: 10, inFlight: 2000 },
      '100 patterns': { patterns: 100, inFlight: 2000 },
      '200 in flight, 50,000 messages': {},
      '2,000 in flight': { inFlight: 2000 },
      '500,000 messages': { count: 500_000 },
    };
    printResults(
      'Our Nest transport at ten times the load',
      await interleave(
        rounds,
        mapValues(shapes, (shape) => entry({ ...OURS, count: 50_000, ...shape })),
      ),
    );
    // The largest stays a little under 16 MiB, which is RabbitMQ's limit for a message with its sections.
    const sizes = { '64 KiB': 2 ** 16, '1 MiB': 2 ** 20, '16 MiB': 2 ** 24 - 1024 };
    const jobFor = (size) => ({
      program: 'contender-client',
      size,
      inFlight: Math.max(2, Math.round(2 ** 23 / size)),
      warmUp: Math.round(2 ** 27 / size),
      count: Math.round(2 ** 29 / size),
    });
    const results = await interleave(
      rounds,
      mapValues(sizes, (size) => entry(jobFor(size))),
    );
    printTable(
      'Our client, CPU µs for each KiB',
      ['Message', 'Send', 'Receive'],
      Object.entries(results).map(([name, { send, receive }]) => [
        name,
        ...[send, receive].map(({ cpu }) => (cpu * 1024) / sizes[name]),
      ]),
    );
  },

  async guarantees() {
    const few = { ...OURS, warmUp: 10_000, count: 30_000 };
    const forwarding = (job) => async () => ({
      forward: (await entry({ ...few, ...job }, ['send', 'forward'])()).forward,
    });
    const onEmbedded = (job) => () => withEmbeddedBroker((url) => forwarding({ url, ...job })());
    const slow = { ...OURS, warmUp: 200, count: 3000, inFlight: 20, concurrency: 10 };
    const consumers = (count) => () =>
      withQueues(node.url, ['bench'], 'classic', async () => {
        await runContender({ ...BASE, ...OURS, scenario: 'send', warmUp: 1, count: 10_000 });
        const all = await Promise.all(
          Array.from({ length: count }, () => runContender({ ...BASE, ...slow, scenario: 'slow' })),
        );
        return { '20 ms handler, concurrency 10': { ...all[0], rate: all.reduce((sum, { rate }) => sum + rate, 0) } };
      });
    const results = await interleave(rounds, {
      'durable, quorum queue': entry({ ...few, durable: true }, undefined, 'quorum'),
      'RabbitMQ, no transaction': forwarding({}),
      'RabbitMQ, deferred': forwarding({ mode: 'deferred' }),
      'embedded, no transaction': onEmbedded({}),
      'embedded, broker transaction': onEmbedded({ mode: 'broker' }),
      'one process': consumers(1),
      'two processes': consumers(2),
    });
    printResults('Our Nest transport with stronger guarantees', results);
  },

  distance: async () => measureDistance(node.url, rounds, await peers()),

  database: () => measureDatabase(node.url, 25696, rounds),

  memory: () => measureMemory(node.url),
  commands: () => measureCommands(node.url),
};

async function withEmbeddedBroker(work) {
  const child = spawn(process.execPath, ['dist/esm/cli/main.js', 'broker', '--port', '0', '--quiet']);
  const [line] = await once(child.stdout, 'data');
  return work(/amqp:\S+\d/.exec(line)[0]).finally(() => child.kill());
}

function drawChart() {
  const results = { ...charted.clients, ...charted.nest };
  const bars = (scenario) =>
    Object.entries(results)
      .filter(([, all]) => all[scenario])
      .map(([label, all]) => ({ label, value: all[scenario].cpu, isOurs: label.startsWith('our') }));
  const groups = {
    'Send or emit': bars('send'),
    'Receive or handle': bars('receive'),
    'Request and reply': bars('request'),
  };
  writeFileSync('docs/performance.svg', barChart('CPU per message, in microseconds (less is better)', groups));
}

const unknown = positionals.find((name) => !Object.hasOwn(suites, name));
if (unknown) throw new Error(`There is no suite "${unknown}". The suites are: ${Object.keys(suites).join(', ')}`);
await using([node], async () => {
  await node.start();
  for (const name of positionals.length > 0 ? positionals : Object.keys(suites)) await suites[name]();
  if (peersFolder) rmSync(await peersFolder, { recursive: true });
  if (charted.clients && charted.nest) drawChart();
});
