// What no receiver can avoid: reads, JSON and one write for each read. It has no engine and checks nothing.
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

await runJob({
  receive() {
    const { hostname: host, port, username, password } = new URL(job.url);
    const socket = connect({ host, port, noDelay: true });
    const { tick, result } = meter();
    let [rest, received, credited] = [Buffer.alloc(0), 0, 0];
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
    socket.on('data', (chunk) => {
      const bytes = rest.length > 0 ? Buffer.concat([rest, chunk]) : chunk;
      const first = received;
      let at = 0;
      while (at + 8 <= bytes.length) {
        const end = at + (bytes[at] === 0x41 ? 8 : bytes.readUInt32BE(at));
        if (end > bytes.length) break;
        const kind = end - at > 10 && bytes[at + 10];
        if (kind === ATTACH) socket.write(credit(0));
        if (kind === TRANSFER) {
          check(JSON.parse(bytes.toString('utf8', end - JSON_SIZE, end)));
          received++;
          tick();
        }
        at = end;
      }
      rest = bytes.subarray(at);
      if (received === first) return;
      const accept = frame({
        kind: 'disposition',
        role: 'receiver',
        first,
        last: received - 1,
        settled: true,
        state: { kind: 'accepted' },
      });
      socket.write(
        received - credited < job.inFlight / 2 ? accept : Buffer.concat([accept, credit((credited = received))]),
      );
    });
    return result;
  },
});
