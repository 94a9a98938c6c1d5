// The least that speaks to RabbitMQ 4, for the floors: a login, one link, and frames told apart by one byte.
import { connect } from 'node:net';
import { encodeFrame, PROTOCOL_HEADERS } from 'nestjs-amqp10/engine';
import { job } from './measure.mjs';

export const KIND = { attach: 0x12, flow: 0x13, transfer: 0x14, disposition: 0x15 };
export const WINDOWS = { nextOutgoingId: 0, incomingWindow: 2 ** 30, outgoingWindow: 2 ** 30 };
export const frame = (body) => encodeFrame({ channel: 0, body });

/** `onFrame` gets each frame's kind, the bytes, and where it begins and ends in them. `afterRead` follows each read. */
export function connectBare(attach, onFrame, afterRead) {
  const { hostname: host, port, username, password } = new URL(job.url);
  const bytes = Buffer.allocUnsafe(2 ** 18);
  let filled = 0;
  const onread = { buffer: () => (filled === 0 ? bytes : bytes.subarray(filled)), callback: onRead };
  const socket = connect({ host, port, noDelay: true, onread });
  const login = frame({
    kind: 'sasl-init',
    mechanism: 'PLAIN',
    initialResponse: Buffer.from(`\0${username}\0${password}`),
  });
  socket.write(Buffer.concat([PROTOCOL_HEADERS.sasl, login, PROTOCOL_HEADERS.amqp]));
  socket.write(frame({ kind: 'open', containerId: 'floor' }));
  socket.write(frame({ kind: 'begin', ...WINDOWS }));
  socket.write(frame({ kind: 'attach', name: 'floor', handle: 0, sndSettleMode: 'unsettled', ...attach }));
  return socket;

  function onRead(size) {
    filled += size;
    let at = 0;
    while (at + 8 <= filled) {
      const end = at + (bytes[at] === 0x41 ? 8 : bytes.readUInt32BE(at));
      if (end > filled) break;
      onFrame(end - at > 10 && bytes[at + 10], bytes, at, end);
      at = end;
    }
    if (at < filled) bytes.copyWithin(0, at, filled);
    filled -= at;
    afterRead();
  }
}
