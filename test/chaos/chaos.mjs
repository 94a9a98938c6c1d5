// Sends numbered messages through Nest handlers on RabbitMQ 4 while seeded faults strike: see docs/reliability.md.
import 'reflect-metadata';
import { parseArgs } from 'node:util';
import { Logger } from '@nestjs/common';
import { AmqpClientProxy } from 'nestjs-amqp10';
import { using } from '../support/rabbitmq-node.mjs';
import { seededRandom } from '../support/random.mjs';
import { createNodes, queueInfo, startNodes } from './haul/brokers.mjs';
import { startConsumer } from './haul/consumer-process.mjs';
import { createFaults, scheduleOf } from './haul/faults.mjs';
import { measureHeap, trendOf } from './haul/heap.mjs';
import { GIVE_UP_AFTER, Ledger } from './haul/ledger.mjs';
import { startNetwork } from './haul/network.mjs';
import { BATCHED, MIX, ORDERED, OUTPUTS, TRANSACTIONAL } from './haul/patterns.mjs';
import { Producer } from './haul/producer.mjs';

const text = (value) => ({ type: 'string', default: value });
const { values } = parseArgs({
  options: {
    messages: text('100000'),
    faults: text('40'),
    seed: text('1'),
    port: text('25691'),
    cluster: { type: 'boolean' },
    verbose: { type: 'boolean' },
  },
});
const [total, faultCount, firstPort] = [values.messages, values.faults, values.port].map(Number);
/** The messages from one fault to the next. */
const share = total / (faultCount + 1);
if (!(faultCount >= 4 && share >= 1000)) throw new Error('It takes at least 4 faults, and 1,000 messages around each');

// Each reply that comes after its request has timed out would be a line of debug output.
Logger.overrideLogger(['error', 'warn']);
const nodes = createNodes(values.cluster ? 3 : 1, firstPort);
const ledger = new Ledger(total);
const random = seededRandom(values.seed);
const pick = (choices) => choices[Math.floor(random() * choices.length)];

/** Lets a fault strike in the midst of traffic, and gives the milliseconds to recover. */
async function suffer({ prepare, strike, repair }, index, producer) {
  const end = share * (index + 1);
  await prepare?.();
  producer.allow(end);
  const due = share * (index + 0.15 + random() * 0.3);
  await ledger.until(() => ledger.done >= due || ledger.sent >= due + share / 4, `the moment of fault ${index}`);
  // A slow fault would otherwise find that its messages are all gone.
  producer.allow(ledger.sent);
  const trickle = setInterval(
    () => producer.allow(producer.limit + Math.ceil((Math.floor(end) - producer.limit) / 100)),
    100,
  );
  try {
    await strike(() => producer.allow(end));
  } finally {
    clearInterval(trickle);
  }
  const [start, fresh] = [performance.now(), ledger.sent];
  producer.allow(Math.min(end + share / 10, fresh + share / 4));
  // Recovered means that each pattern has done a message that had not been sent yet.
  const hasDone = (pattern) => {
    for (let n = fresh; n < ledger.sent; n++) if (ledger.isDone[n] && MIX[n % MIX.length] === pattern) return true;
    return false;
  };
  await ledger.until(() => MIX.every(hasDone), `the recovery from fault ${index}`);
  const elapsed = performance.now() - start;
  await repair?.();
  return elapsed;
}

async function run() {
  await startNodes(nodes);
  const network = await startNetwork(nodes.map(({ url }) => url));
  // Each process prefers another node.
  const optionsFor = (index) => ({
    url: network.urls.map((_, step) => network.urls[(index + step) % nodes.length]),
    idleTimeout: 3000,
    sendTimeout: 10_000,
    requestTimeout: 10_000,
    errorPolicy: { startupTimeout: GIVE_UP_AFTER },
  });
  const client = new AmqpClientProxy({ ...optionsFor(0), errorHooks: [{ onError: () => ledger.noteReport() }] });
  const producer = new Producer(client, ledger, Math.min(2500, share / 4));
  const start = (index) => startConsumer(optionsFor(index), ledger, () => producer.pump());
  const consumers = Array.from({ length: Math.max(2, nodes.length) }, (_, index) => start(index));
  const replaceConsumer = (index) => {
    consumers[index].kill();
    consumers[index] = start(index);
  };
  const untilReady = () => ledger.until(() => consumers.every(({ isReady }) => isReady), 'the consumers to start');
  const faults = createFaults({ nodes, network, consumers, replaceConsumer, ledger, pick });
  const recoveries = Object.fromEntries(Object.keys(faults).map((name) => [name, []]));
  const heaps = { producer: [], 'consumer that is never killed': consumers[0].heapSamples };

  try {
    await untilReady();
    const began = performance.now();
    const seconds = () => Math.round((performance.now() - began) / 1000);
    for (const [index, name] of scheduleOf(faults, faultCount, random).entries()) {
      if (values.verbose) console.log(`${seconds()} s, ${ledger.done} done. Fault ${index}: ${name}`);
      recoveries[name].push(await suffer(faults[name], index, producer));
      if (index % Math.ceil(faultCount / 50) !== 0) continue;
      consumers[0].tell('measure');
      heaps.producer.push(measureHeap());
    }
    producer.allow(total);
    await ledger.until(() => ledger.done === total && producer.pending === 0, 'the last messages and their promises');
    console.log(`${nodes.length} node(s), seed ${values.seed}, ${faultCount} faults, ${seconds()} s`);
    await judge(producer, consumers[0], recoveries, heaps);
    await untilReady();
    for (const consumer of consumers) consumer.tell('stop');
    await Promise.all([client.close(), ...consumers.map(({ exited }) => exited)]);
    if (ledger.violation) throw new Error(ledger.violation);
  } finally {
    for (const consumer of consumers) consumer.kill();
    network.stop();
  }
}

async function judge({ failedEmits, failedRequests }, { orderChecks }, recoveries, heaps) {
  let deadLetters = 0;
  // A request whose caller has given up may rightly end as a dead letter.
  for (const queue of [ORDERED, BATCHED, TRANSACTIONAL, OUTPUTS])
    deadLetters += Number((await queueInfo(nodes, `${queue}.dlq`)).get('message_count'));
  const { done, duplicates } = ledger;
  console.log({ done, lost: total - done, duplicates, deadLetters, failedEmits, failedRequests, orderChecks });
  const table = (rows, describe) =>
    console.table(Object.fromEntries(Object.entries(rows).map(([name, row]) => [name, describe(row)])));
  table(recoveries, (times) => ({
    count: times.length,
    'median ms to recover': Math.round(times.toSorted((a, b) => a - b)[times.length >> 1] ?? 0),
    'longest ms': Math.round(Math.max(0, ...times)),
  }));
  table(heaps, trendOf);
  if (deadLetters !== 0) ledger.fail(`${deadLetters} events were dead-lettered`);
  if (orderChecks === 0) ledger.fail('No message was stamped, so order was not checked');
  for (const [name, samples] of Object.entries(heaps))
    if (!trendOf(samples).level) ledger.fail(`The heap of the ${name} grows`);
}

await using(nodes, run).catch((error) => {
  console.error(error);
  process.exit(1);
});
