// A service with every pattern of the run. A handler ends only once its number is in the pipe, so kill -9 loses none.
import 'reflect-metadata';
import { NestFactory } from '@nestjs/core';
import { EventPattern, MessagePattern } from '@nestjs/microservices';
import { AmqpClientProxy, AmqpConsumer, AmqpModule, AmqpServer, AmqpTransactional } from 'nestjs-amqp10';
import { controllerOf, moduleOf } from '../../support/plain-nest.mjs';
import { measureHeap } from './heap.mjs';
import { BATCHED, KEYS, ORDERED, OUTPUTS, REQUESTS, STALL_TIMEOUT, TRANSACTIONAL } from './patterns.mjs';

class PlannedFailure extends Error {}
const tell = (news) => process.connected && process.send(news);
const failsNow = (n, context) => n % 499 === 0 && context.getAttempt() === 1;

let numbers = [];
let written;

/** All the numbers of one turn share a write. */
function record(n) {
  numbers.push(n);
  return (written ??= new Promise((resolve) =>
    setImmediate(() => {
      const bytes = Buffer.allocUnsafe(4 * numbers.length);
      numbers.forEach((each, index) => bytes.writeUInt32BE(each, 4 * index));
      [numbers, written] = [[], undefined];
      process.stdout.write(bytes, resolve);
    }),
  ));
}

const lastStamps = Array(KEYS).fill(0);
let orderChecks = 0;
let stuck;
let unstick;

/** A key's messages must run in the order in which they came to this process, which the network has stamped on them. */
function checkOrder(n, stamp) {
  if (Number.isNaN(stamp)) return;
  if (stamp < lastStamps[n % KEYS]) tell({ violation: `Message ${n} was overtaken by a later one of its key` });
  lastStamps[n % KEYS] = stamp;
  orderChecks++;
}

async function onOrdered({ n, stamp }, context) {
  checkOrder(n, Number(stamp));
  if (failsNow(n, context)) throw new PlannedFailure();
  if (stuck) await stuck;
  await record(n);
}

function onTransactional({ n }, context) {
  const isRolledBack = failsNow(n, context);
  client.emit(OUTPUTS, { n, isRolledBack });
  if (isRolledBack) throw new PlannedFailure();
}

function onOutput({ n, isRolledBack }) {
  if (isRolledBack) tell({ violation: `The output of a failed attempt at message ${n} was sent` });
  return record(n);
}

const controllers = [
  controllerOf(onOrdered, EventPattern(ORDERED), AmqpConsumer({ orderBy: ({ n }) => n % KEYS, prefetch: 100 })),
  controllerOf(
    (batch) => batch.map(({ n }) => record(n))[0],
    EventPattern(BATCHED),
    AmqpConsumer({ batch: { size: 50, wait: 20 } }),
  ),
  controllerOf(({ n }) => -n, MessagePattern(REQUESTS)),
  controllerOf(onTransactional, EventPattern(TRANSACTIONAL), AmqpTransactional({ mode: 'deferred' })),
  controllerOf(onOutput, EventPattern(OUTPUTS)),
];
const options = {
  ...JSON.parse(process.argv[2]),
  stallTimeout: STALL_TIMEOUT,
  // An output that an alarm or an outage holds up fails its attempt, and that is no reason for a dead letter.
  retry: { attempts: 20, delay: 5, maxDelay: 1000 },
  errorHooks: [{ onError: ({ error }) => error instanceof PlannedFailure || tell({ report: error.name }) }],
};
const root = moduleOf({ imports: [AmqpModule.forRoot(options)], controllers });
const app = await NestFactory.createMicroservice(root, { ...AmqpModule.microservice(), logger: false });
const client = app.get(AmqpClientProxy);

const commands = {
  stick: () => (stuck = new Promise((resolve) => (unstick = resolve))),
  unstick: () => (stuck = unstick()),
  measure: () => tell({ heap: measureHeap(), orderChecks }),
  stop: () => app.close().then(() => process.disconnect()),
};
process.on('message', (command) => commands[command]());
process.on('disconnect', () => process.exit());
await app.listen();
app.get(AmqpServer).status.subscribe((status) => tell({ isReady: status === 'connected' }));
