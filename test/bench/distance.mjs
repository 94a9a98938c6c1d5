// What default options give when the broker is a network away. docs/performance.md has the method.
import 'reflect-metadata';
import { NestFactory } from '@nestjs/core';
import { EventPattern } from '@nestjs/microservices';
import { AmqpModule, AmqpServer } from 'nestjs-amqp10';
import { filter, firstValueFrom, skip } from 'rxjs';
import { controllerOf, moduleOf } from '../support/plain-nest.mjs';
import { atDistance } from './far-away.mjs';
import { interleave, mapValues, printTable, runContender, withQueues } from './harness.mjs';

const ROUND_TRIPS = [0, 2, 20];
const [OURS, RMQ] = ['ours', 'rmq'].map((transport) => ({ program: 'contender-nest', transport }));

/** `peers` is a folder in which the other packages are installed. */
export async function measureDistance(url, rounds, peers) {
  const contenders = {
    ours: OURS,
    'Transport.RMQ': RMQ,
    'ours, observe': { ...OURS, scenario: 'observe' },
    'ours, with a reply': { ...OURS, scenario: 'reply', replyTo: '/queues/bench.out' },
    // Its default prefetch of 10 makes it too slow for the whole count.
    '@golevelup/nestjs-rabbitmq': { program: 'contender-golevelup', cwd: peers, count: 1500 },
    'rabbitmq-client': { program: 'contender-rabbitmq-client', cwd: peers },
  };
  const results = await interleave(
    rounds,
    mapValues(contenders, (contender) => () => ratesOf(url, contender)),
  );
  printTable(
    'Messages/s with default options, by round trip',
    ['Contender', ...ROUND_TRIPS.map((roundTrip) => `${roundTrip} ms`)],
    Object.entries(results).map(([name, byTrip]) => [name, ...ROUND_TRIPS.map((roundTrip) => byTrip[roundTrip].rate)]),
  );
  const rows = [];
  for (const count of [100, 200]) rows.push([count, ...(await roundTripsToStart(url, count))]);
  printTable('Round trips of 50 ms with queues that exist', ['Patterns', 'Start-up', 'Reconnect'], rows);
}

async function ratesOf(url, { replyTo, ...contender }) {
  const job = {
    queue: 'bench',
    inFlight: 500,
    warmUp: 1,
    count: 30_000,
    durable: true,
    withDefaults: true,
    ...contender,
  };
  const rates = {};
  for (const roundTrip of ROUND_TRIPS) {
    rates[roundTrip] = await withQueues(url, ['bench'], 'quorum', () =>
      withQueues(url, ['bench.out'], 'classic', async () => {
        await runContender({ ...job, url, replyTo, scenario: 'send' });
        return atDistance(url, roundTrip, (far) => runContender({ scenario: 'receive', ...job, url: far }));
      }),
    );
  }
  return rates;
}

async function roundTripsToStart(url, count, roundTrip = 50) {
  const patterns = Array.from({ length: count }, (_, n) => `start.${n}`);
  const create = (at) => {
    const imports = [AmqpModule.forRoot({ url: at, errorPolicy: { delay: 0 } })];
    const root = moduleOf({ imports, controllers: [controllerOf(() => {}, EventPattern(patterns))] });
    return NestFactory.createMicroservice(root, { ...AmqpModule.microservice(), logger: false });
  };
  const roundTripsOf = async (work) => {
    const start = performance.now();
    await work();
    return (performance.now() - start) / roundTrip;
  };
  const declaring = await create(url);
  await declaring.listen().then(() => declaring.close());
  return atDistance(url, roundTrip, async (far, cut) => {
    const app = await create(far);
    const startUp = await roundTripsOf(() => app.listen());
    const back = app.get(AmqpServer).status.pipe(
      skip(1),
      filter((status) => status === 'connected'),
    );
    const reconnect = await roundTripsOf(() => Promise.all([firstValueFrom(back), cut()]));
    await app.close();
    return [startUp, reconnect];
  });
}
