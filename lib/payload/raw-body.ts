import { Buffer } from 'node:buffer';
import type { Message } from '../codec/message.js';
import { encodeValues } from '../codec/values.js';

/** A copy of a message's bytes, whatever its labels say. A string value gives its UTF-8, and any other its AMQP encoding. */
export function rawBodyOf({ body }: Message): Buffer {
  if (body === undefined || body === null) return Buffer.alloc(0);
  if (typeof body === 'string') return Buffer.from(body);
  return Buffer.from(Buffer.isBuffer(body) ? body : encodeValues([body]));
}
