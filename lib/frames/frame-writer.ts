import { EncodeError } from '../codec/errors.js';
import type { ValueWriter } from '../codec/value-writer.js';
import { encodeWith } from '../codec/values.js';
import { writeComposite } from './composite.js';
import { writeDisposition, writeFlow, writeTransfer } from './hot-writers.js';
import { isSaslBody, type Frame, type FrameBody } from './performatives.js';

/** Encodes one frame. */
export function encodeFrame({ channel, body, payload }: Frame): Buffer {
  return encodeWith((writer) => writeFrame(writer, channel, body, payload, Infinity), undefined, undefined);
}

/** Appends one frame. If it cannot be encoded or exceeds `maxSize`, nothing is written. */
export function writeFrame(
  writer: ValueWriter,
  channel: number,
  body: FrameBody | undefined,
  payload: Buffer | undefined,
  maxSize: number,
): void {
  const mark = writer.length;
  let type = 0;
  try {
    writer.claim(8);
    if (body?.kind === 'transfer') {
      writeTransfer(writer, body);
      if (payload) writer.bytes(payload);
    } else if (body?.kind === 'disposition') {
      writeDisposition(writer, body);
    } else if (body?.kind === 'flow') {
      writeFlow(writer, body);
    } else if (body) {
      type = Number(isSaslBody(body));
      writeComposite(writer, body.kind, body);
    }
    if (writer.length - mark > maxSize) {
      throw new EncodeError(`This ${body?.kind} frame exceeds the peer's limit of ${maxSize} bytes`, {
        condition: 'amqp:frame-size-too-small',
      });
    }
  } catch (error) {
    writer.truncate(mark);
    throw error;
  }
  const at = writer.positionOf(mark);
  writer.setUint32(at, writer.length - mark);
  writer.setUint32(at + 4, 0x02000000 | (type << 16) | channel);
}
