import { EncodeError } from '../codec/errors.js';
import type { Message } from '../codec/message.js';
import { reasonOf } from '../codec/printable.js';
import { stringifyExactly } from './big-integers.js';

export const JSON_TYPE = 'application/json';
export const BYTES_TYPE = 'application/octet-stream';

/** The message that carries a payload in wire format 1: bytes as they are, anything else as JSON. */
export function encodePayload(data: unknown, allowsBigInts = false): Message {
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
    body: isBytes ? Buffer.from(data.buffer, data.byteOffset, data.byteLength) : toJson(data, allowsBigInts),
  };
}

function toJson(data: unknown, allowsBigInts: boolean): string {
  let json: string | undefined;
  try {
    json = allowsBigInts ? stringifyWithBigInts(data) : JSON.stringify(data);
  } catch (cause) {
    const fix = isAboutBigInt(cause) ? ". Set the option bigIntegers to 'bigint' or 'string'" : '';
    throw new EncodeError(`The payload cannot be written as JSON: ${reasonOf(cause)}${fix}`, { cause });
  }
  if (json === undefined) throw new EncodeError(`A payload of type ${typeof data} cannot be written as JSON`);
  return json;
}

/** A replacer makes JSON.stringify several times slower, so only a payload that needs one gets it. */
function stringifyWithBigInts(data: unknown): string | undefined {
  try {
    return JSON.stringify(data);
  } catch (error) {
    if (!isAboutBigInt(error)) throw error;
    return stringifyExactly(data);
  }
}

function isAboutBigInt(error: unknown): boolean {
  return reasonOf(error).includes('serialize a BigInt');
}
