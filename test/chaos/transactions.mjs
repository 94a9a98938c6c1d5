// Moves numbered inputs to two of many queues each, in broker transactions, while seeded faults strike. Then rhea counts:
// every output must be there exactly once. It runs on the broker at AMQP_URL, or else on the embedded one.
import 'reflect-metadata';
import { exec } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { EventEmitter, once } from 'node:events';
import { parseArgs, promisify } from 'node:util';
import { NestFactory } from '@nestjs/core';
import { EventPattern } from '@nestjs/microservices';
import { AmqpClientProxy, AmqpConsumer, AmqpModule, AmqpTransactional, Retry } from 'nestjs-amqp10';
import { EmbeddedBroker, FaultProxy } from 'nestjs-amqp10/testing';
import { lastValueFrom } from 'rxjs';
import { controllerOf, moduleOf } from '../support/plain-nest.mjs';
import { seededRandom } from '../support/random.mjs';
import { emptyQueues, fillQueue } from '../support/rhea-queues.mjs';
import { transactionFaults } from './transaction-faults.mjs';

const NUMBERS = { inputs: 10_000, queues: 50, concurrency: 8, seed: 1, timeout: 3000 };
const FAULTS = { cuts: 50, stalls: 10, detaches: 20, refusals: 20, kills: 3 };
const { values } = parseArgs({
  options: {
    ...Object.fromEntries(Object.keys({ ...NUMBERS, ...FAULTS }).map((name) => [name, { type: 'string' }])),
    // A shell command that kills the broker, starts it again with its data, and returns when it is ready.
    restart: { type: 'string' },
    // Handles the inputs of one key in order, and demands that order of the outputs.
    ordered: { type: 'boolean' },
  },
});
const withValues = (defaults) =>
  Object.fromEntries(Object.entries(defaults).map(([name, value]) => [name, Number(values[name] ?? value)]));
const { inputs, queues, concurrency, seed, timeout } = withValues(NUMBERS);
const planned = { ...withValues(FAULTS), ...(!values.restart && { kills: 0 }) };
const THROW_RATE = 0.05;
const STALL_AFTER = 120_000;

const INPUT = `atomic.${randomUUID().slice(0, 8)}`;
const range = (count) => Array.from({ length: count }, (_, index) => index);
const outputQueues = range(queues).map((index) => `${INPUT}.out${index}`);
const keyOf = (n) => n % queues;
const queueOf = (n, half) => outputQueues[(keyOf(n) + half) % queues];

const random = seededRandom(seed);
const progress = new EventEmitter();
const started = new Set();
const tally = { runs: 0, throws: 0 };
const reported = {};

async function until(condition, what) {
  while (!condition()) {
    await once(progress, 'run', { signal: AbortSignal.timeout(STALL_AFTER) }).catch(() => {
      throw new Error(`Stalled waiting for ${what}, with ${started.size} inputs begun: ${JSON.stringify(reported)}`);
    });
  }
}

/** Resolves when no handler has run for longer than any fault takes to heal. */
async function untilQuiet() {
  const hasRun = () => once(progress, 'run', { signal: AbortSignal.timeout(3 * timeout) }).catch(() => false);
  while (await hasRun());
}

async function startService(url) {
  async function transfer(n) {
    tally.runs++;
    started.add(n);
    progress.emit('run');
    const first = client.emit(queueOf(n, 0), { n, half: 0 });
    if (random() < 0.5) await lastValueFrom(first);
    if (random() < THROW_RATE && ++tally.throws) throw new RangeError('Thrown between the two outputs');
    client.emit(queueOf(n, 1), { n, half: 1 });
  }
  const handler = controllerOf(
    transfer,
    EventPattern(INPUT),
    AmqpTransactional(),
    AmqpConsumer({ concurrency, ...(values.ordered && { orderBy: keyOf }) }),
    Retry({ attempts: 1000, delay: 1, maxDelay: 5 }),
  );
  const amqp = AmqpModule.forRoot({
    url,
    operationTimeout: timeout,
    errorPolicy: { delay: 20, maxDelay: 500 },
    errorHooks: [{ onError: ({ error }) => void (reported[error.name] = (reported[error.name] ?? 0) + 1) }],
  });
  const root = moduleOf({ imports: [amqp], controllers: [handler] });
  const app = await NestFactory.createMicroservice(root, { ...AmqpModule.microservice(), logger: false });
  const client = app.get(AmqpClientProxy);
  await app.listen();
  return app;
}

/** Spreads the faults over the first nine tenths of the inputs, and returns how many of each kind struck. */
async function strike(faults) {
  const schedule = Object.entries(planned)
    .flatMap(([kind, count]) => range(count).map((index) => ({ kind, index, order: random() })))
    .sort((one, other) => one.order - other.order);
  const struck = {};
  for (const [position, { kind, index }] of schedule.entries()) {
    const [due, before] = [(0.9 * inputs * (position + 1)) / schedule.length, started.size];
    await until(() => started.size >= due && started.size > Math.min(before, inputs - 1), `fault ${position}`);
    if (started.size === inputs) break;
    await faults[kind](index);
    struck[kind] = (struck[kind] ?? 0) + 1;
  }
  return struck;
}

async function count(url) {
  const [left, deadLetters, ...outputs] = await emptyQueues(url, [INPUT, `${INPUT}.dlq`, ...outputQueues]);
  const copies = new Uint32Array(2 * inputs);
  const latest = new Map();
  let overtaken = 0;
  for (const { n, half } of outputs.flat()) {
    const stream = `${keyOf(n)} ${half}`;
    copies[2 * n + half]++;
    if (latest.get(stream) > n) overtaken++;
    latest.set(stream, n);
  }
  return {
    missing: copies.filter((each) => each === 0).length,
    doubled: copies.filter((each) => each > 1).length,
    inputsLeft: left.length,
    deadLetters: deadLetters.length,
    ...(values.ordered && { overtaken }),
  };
}

async function run(url) {
  await fillQueue(url, INPUT, range(inputs));
  const proxy = await FaultProxy.start({ url });
  const app = await startService(proxy.url);
  const start = performance.now();
  const struck = await strike({
    ...transactionFaults(proxy, { stallFor: 1.5 * timeout, patience: STALL_AFTER }),
    kills: () => promisify(exec)(values.restart),
  });
  await until(() => started.size === inputs, 'the last inputs');
  const seconds = Math.round((performance.now() - start) / 1000);
  await untilQuiet();
  await app.close();
  await proxy.stop();
  const wrong = await count(url);
  console.log({ inputs, outputs: 2 * inputs, seed, seconds, ...tally, struck, reported, wrong });
  const skipped = Object.keys(planned).filter((kind) => (struck[kind] ?? 0) < planned[kind]);
  if (skipped.length > 0) throw new Error(`The inputs ran out before all ${skipped.join(' and ')}: raise --inputs`);
  if (Object.values(wrong).some(Boolean)) throw new Error('The outputs are not exactly one for each');
}

const embedded = process.env.AMQP_URL ? undefined : await EmbeddedBroker.start();
await run(embedded?.url ?? process.env.AMQP_URL).catch((error) => {
  console.error(error);
  process.exit(1);
});
await embedded?.stop();
