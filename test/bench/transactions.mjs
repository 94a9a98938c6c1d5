// [AMQP_URL=...] npm run bench:transactions [-- --rounds 3]: how many round trips a broker transaction takes, beside
// Qpid Proton's client. Without AMQP_URL it runs on the embedded broker. docs/performance.md has the method.
import 'reflect-metadata';
import { randomUUID } from 'node:crypto';
import { parseArgs } from 'node:util';
import { NestFactory } from '@nestjs/core';
import { EventPattern } from '@nestjs/microservices';
import { AmqpClientProxy, AmqpConsumer, AmqpModule, AmqpTransactional } from 'nestjs-amqp10';
import { EmbeddedBroker } from 'nestjs-amqp10/testing';
import { run } from '../support/outside-app.mjs';
import { controllerOf, moduleOf } from '../support/plain-nest.mjs';
import { fillQueue } from '../support/rhea-queues.mjs';
import { atDistance } from './far-away.mjs';
import { interleave, mapValues, printTable } from './harness.mjs';

const { values } = parseArgs({ options: { rounds: { type: 'string', default: '3' } } });
const WARM_UP = 10;
/** How many transactions are measured at each round trip, in milliseconds. */
const COUNTS = { 20: 80, 100: 20 };

async function ours(url, input, output, count) {
  const starts = [];
  let finish;
  const finished = new Promise((resolve) => (finish = resolve));
  const move = (data) => {
    client.emit(output, data);
    if (starts.push(performance.now()) > WARM_UP + count) finish();
  };
  const handler = controllerOf(move, EventPattern(input), AmqpTransactional(), AmqpConsumer({ concurrency: 1 }));
  const root = moduleOf({ imports: [AmqpModule.forRoot({ url })], controllers: [handler] });
  const app = await NestFactory.createMicroservice(root, { ...AmqpModule.microservice(), logger: false });
  const client = app.get(AmqpClientProxy);
  await app.listen();
  await finished;
  await app.close();
  return (starts[WARM_UP + count] - starts[WARM_UP]) / count;
}

const proton = (waits) => async (url, input, output, count) => {
  const args = [url, input, output, WARM_UP, count, waits].map(String);
  return Number(await run('.', '/usr/bin/python3', '-B', 'test/bench/transactions-proton.py', ...args));
};

/** Each gives the milliseconds for one transaction. */
const CONTENDERS = { ours, 'Proton, waiting for the send': proton(1), 'Proton, not waiting': proton(0) };

async function measure(url, contender) {
  const results = {};
  for (const [roundTrip, count] of Object.entries(COUNTS)) {
    const input = `bench.${randomUUID().slice(0, 8)}`;
    await fillQueue(url, input, Array(WARM_UP + count + 1).fill('x'.repeat(243)));
    const each = await atDistance(url, Number(roundTrip), (far) => contender(far, input, `${input}.out`, count));
    results[roundTrip] = { trips: each / roundTrip };
  }
  return results;
}

const embedded = process.env.AMQP_URL ? undefined : await EmbeddedBroker.start();
const url = embedded?.url ?? process.env.AMQP_URL;
const entries = mapValues(CONTENDERS, (contender) => () => measure(url, contender));
const results = await interleave(Number(values.rounds), entries).finally(() => embedded?.stop());
/** What a longer round trip adds shows how many there are. The rest is the work of the broker, the client and the proxy. */
function split(all) {
  const [near, far] = Object.keys(COUNTS).map(Number);
  const trips = (all[far].trips * far - all[near].trips * near) / (far - near);
  return [trips.toFixed(2), ((all[near].trips - trips) * near).toFixed(1)];
}

printTable(
  'The time of one transaction, in round trips',
  ['Client', ...Object.keys(COUNTS).map((roundTrip) => `At ${roundTrip} ms`), 'Round trips', 'Other ms'],
  Object.entries(results).map(([name, all]) => [
    name,
    ...Object.values(all).map(({ trips }) => trips.toFixed(2)),
    ...split(all),
  ]),
);
