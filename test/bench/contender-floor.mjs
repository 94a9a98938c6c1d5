// What no receiver can avoid: reads, JSON and a write for each half of the window. It has no engine and checks nothing.
// With `job.withNest` each payload also passes through Nest to a handler, which no transport can avoid.
import { connect } from 'node:net';
import { encodeFrame, PROTOCOL_HEADERS } from 'nestjs-amqp10/engine';
import { check, job, meter, runJob } from './measure.mjs';

const [TRANSFER, ATTACH, JSON_SIZE] = [0x14, 0x12, 245];
/** RabbitMQ 4 starts its delivery counts here. */
const FIRST_COUNT = 2 ** 32 - 5;
const frame = (body) => encodeFrame({ channel: 0, body });
const windows = { nextOutgoingId: 0, incomingWindow: 2 ** 30, outgoingWindow: 1 };
const credit = (count) =>
  frame({ kind: 'flow', ...windows, handle: 0, deliveryCount: (FIRST_COUNT + count) >>> 0, linkCredit: job.inFlight });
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
    const { hostname: host, port, username, password } = new URL(job.url);
    const bytes = Buffer.allocUnsafe(2 ** 18);
    const onread = { buffer: () => (filled === 0 ? bytes : bytes.subarray(filled)), callback: onRead };
    let [filled, received, credited] = [0, 0, 0];
    const socket = connect({ host, port, noDelay: true, onread });
    socket.write(
      Buffer.concat([
        PROTOCOL_HEADERS.sasl,
        frame({ kind: 'sasl-init', mechanism: 'PLAIN', initialResponse: Buffer.from(`\0${username}\0${password}`) }),
        PROTOCOL_HEADERS.amqp,
      ]),
    );
    socket.write(frame({ kind: 'open', containerId: 'floor' }));
    socket.write(frame({ kind: 'begin', ...windows }));
    socket.write(
      frame({
        kind: 'attach',
        name: 'floor',
        handle: 0,
        role: 'receiver',
        sndSettleMode: 'unsettled',
        source: { address: `/queues/${job.queue}` },
      }),
    );
    return result;

    function onRead(size) {
      filled += size;
      let at = 0;
      while (at + 8 <= filled) {
        const end = at + (bytes[at] === 0x41 ? 8 : bytes.readUInt32BE(at));
        if (end > filled) break;
        const kind = end - at > 10 && bytes[at + 10];
        if (kind === ATTACH) socket.write(credit(0));
        if (kind === TRANSFER) {
          handle(JSON.parse(bytes.toString('utf8', end - JSON_SIZE, end)), job);
          received++;
        }
        at = end;
      }
      if (at < filled) bytes.copyWithin(0, at, filled);
      filled -= at;
      if (received - credited < job.inFlight / 2) return;
      socket.write(Buffer.concat([accept(credited, received - 1), credit(received)]));
      credited = received;
    }
  },
});
