import { EncodeError } from '../codec/errors.js';
import type { Message } from '../codec/message.js';
import { reasonOf } from '../codec/printable.js';

export const JSON_TYPE = 'application/json';
export const BYTES_TYPE = 'application/octet-stream';

/** The message that carries a payload in wire format 1: bytes as they are, anything else as JSON. */
export function encodePayload(data: unknown): Message {
  const isBytes = ArrayBuffer.isView(data);
  // Every field that the transport sets is here from the start, so that all its messages have one shape.
  return {
    durable: undefined,
    messageId: undefined,
    to: undefined,
    subject: undefined,
    replyTo: undefined,
    correlationId: undefined,
    contentType: isBytes ? BYTES_TYPE : JSON_TYPE,
    applicationProperties: undefined,
    bodyType: 'data',
    body: isBytes ? Buffer.from(data.buffer, data.byteOffset, data.byteLength) : toJson(data),
  };
}

function toJson(data: unknown): string {
  let json: string | undefined;
  try {
    json = JSON.stringify(data);
  } catch (cause) {
    throw new EncodeError(`The payload cannot be written as JSON: ${reasonOf(cause)}`, { cause });
  }
  if (json === undefined) throw new EncodeError(`A payload of type ${typeof data} cannot be written as JSON`);
  return json;
}
