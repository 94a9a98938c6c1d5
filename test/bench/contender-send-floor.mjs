// What no sender can avoid: JSON, one write for each read, and counting the confirms. It has no engine and checks nothing.
import { encodeMessage, encodeFrame } from 'nestjs-amqp10/engine';
import { connectBare, KIND } from './bare-connection.mjs';
import { drive, job, ORDER, runJob } from './measure.mjs';

const json = JSON.stringify(ORDER);
const payload = encodeMessage({ durable: false, contentType: 'application/json', body: Buffer.from(json) });
/** Every transfer is this one, with another delivery id and the JSON written anew. */
const MARK = 0x7abcdef1;
const transfer = {
  kind: 'transfer',
  handle: 0,
  deliveryId: MARK,
  deliveryTag: Buffer.of(0),
  messageFormat: 0,
  settled: false,
};
const template = encodeFrame({ channel: 0, body: transfer, payload });
const idAt = template.indexOf(Buffer.from(MARK.toString(16), 'hex'));

/** The first unsigned integers of a performative's list, with `undefined` for any other field. */
function numbersIn(bytes, frameAt, count) {
  const isShort = bytes[frameAt + 11] === 0xc0;
  const fields = Math.min(count, bytes[frameAt + (isShort ? 13 : 19)]);
  const numbers = [];
  for (let at = frameAt + (isShort ? 14 : 20); numbers.length < fields;) {
    const code = bytes[at++];
    numbers.push(code === 0x43 ? 0 : code === 0x52 ? bytes[at] : code === 0x70 ? bytes.readUInt32BE(at) : undefined);
    at += code === 0x70 ? 4 : code === 0x52 ? 1 : 0;
  }
  return numbers;
}

await runJob({
  send() {
    const waiting = [];
    let [begun, sent, confirmed, limit] = [0, 0, 0, 0];
    const attach = { role: 'sender', initialDeliveryCount: 0, source: {}, target: { address: `/queues/${job.queue}` } };
    const socket = connectBare(attach, onFrame, write);
    return drive((done) => (waiting[begun++ % job.inFlight] = done));

    function onFrame(kind, bytes, at) {
      if (kind === KIND.flow) {
        const [, , , , handle, deliveryCount, credit] = numbersIn(bytes, at, 7);
        if (handle !== undefined) limit = deliveryCount + credit;
      } else if (kind === KIND.disposition) {
        const [, first, last = first] = numbersIn(bytes, at, 3);
        for (let id = first; id <= last; id++) waiting[confirmed++ % job.inFlight]();
      }
    }

    function write() {
      const count = Math.min(begun, limit) - sent;
      if (count <= 0) return;
      const output = Buffer.allocUnsafe(count * template.length);
      for (let at = 0; at < output.length; at += template.length) {
        output.set(template, at);
        output.writeUInt32BE(sent++, at + idAt);
        output.write(JSON.stringify(ORDER), at + template.length - json.length);
      }
      socket.write(output);
    }
  },
});
