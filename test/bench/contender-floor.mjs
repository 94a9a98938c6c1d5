// What no receiver can avoid: reads, JSON and a write for each half of the window. It has no engine and checks nothing.
// With `job.withNest` each payload also passes through Nest to a handler, which no transport can avoid.
import { connectBare, frame, KIND, WINDOWS } from './bare-connection.mjs';
import { check, job, meter, runJob } from './measure.mjs';

const JSON_SIZE = 245;
/** RabbitMQ 4 starts its delivery counts here. */
const FIRST_COUNT = 2 ** 32 - 5;
const credit = (count) =>
  frame({ kind: 'flow', ...WINDOWS, handle: 0, deliveryCount: (FIRST_COUNT + count) >>> 0, linkCredit: job.inFlight });
const accept = (first, last) =>
  frame({ kind: 'disposition', role: 'receiver', first, last, settled: true, state: { kind: 'accepted' } });

/** The function through which Nest calls a controller's handler. */
async function throughNest(handle) {
  await import('reflect-metadata');
  const { NestFactory } = await import('@nestjs/core');
  const { EventPattern, Server } = await import('@nestjs/microservices');
  const { controllerOf, moduleOf } = await import('../support/plain-nest.mjs');
  const strategy = new (class extends Server {
    listen = (ready) => ready();
  })();
  const root = moduleOf({ controllers: [controllerOf(handle, EventPattern(job.queue))] });
  await (await NestFactory.createMicroservice(root, { strategy, logger: ['error'] })).listen();
  return strategy.getHandlerByPattern(job.queue);
}

await runJob({
  async receive() {
    const { tick, result } = meter();
    const use = (order) => (check(order), tick());
    const handle = job.withNest ? await throughNest(use) : use;
    let [received, credited] = [0, 0];
    const socket = connectBare({ role: 'receiver', source: { address: `/queues/${job.queue}` } }, onFrame, afterRead);
    return result;

    function onFrame(kind, bytes, _at, end) {
      if (kind === KIND.attach) socket.write(credit(0));
      if (kind !== KIND.transfer) return;
      handle(JSON.parse(bytes.toString('utf8', end - JSON_SIZE, end)), job);
      received++;
    }

    function afterRead() {
      if (received - credited < job.inFlight / 2) return;
      socket.write(Buffer.concat([accept(credited, received - 1), credit(received)]));
      credited = received;
    }
  },
});
