import type { Message } from '../../codec/message.js';
import { setEntry } from '../../codec/typing.js';
import { decodePayload } from '../../payload/payload-decoder.js';
import { JSON_TYPE } from '../../payload/payload-encoder.js';
import { ignore } from '../../timing/waiting.js';
import type { Place } from '../address-book.js';
import { AmqpRecord } from '../amqp.record-builder.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import type { Schema } from './schema.js';
import { check, isPending } from './validation.js';

/**
 * Checks a payload as its receiver will see it: read back from its message, which must be fixed. So a Date is a string
 * here too, and an asynchronous schema works on a copy. Throws, or gives a promise if the result takes time.
 */
export function checkDeparture(
  { options }: AmqpRuntime,
  schema: Schema,
  { pattern, place, data, message }: { pattern: string; place: Place; data: unknown; message: Message },
): Promise<unknown> | undefined {
  let payload: unknown;
  if (options.serializer) {
    // Only the application knows how its own format is read.
    payload = copyOf(data instanceof AmqpRecord ? data.data : data, new Map());
  } else {
    payload = decodePayload(asReceived(message), options.maxMessageSize, options.bigIntegers);
    if (place.hasEnvelope) payload = (payload as { data: unknown }).data;
  }
  const checking = check(schema, payload, pattern, 'send');
  if (!isPending(checking)) return undefined;
  // A request may never be subscribed to.
  checking.catch(ignore);
  return checking;
}

/** Text in a data section arrives as bytes, which its content type and encoding may leave so. JSON reads alike either way. */
function asReceived(message: Message): Message {
  const { body, bodyType, contentType, contentEncoding } = message;
  if (typeof body !== 'string' || bodyType !== 'data') return message;
  return contentType === JSON_TYPE && contentEncoding === undefined ? message : { ...message, body: Buffer.from(body) };
}

/** Copies objects, arrays and Buffers. structuredClone would strip them of the classes that a schema may ask for. */
function copyOf(value: unknown, copies: Map<unknown, object>): unknown {
  if (Buffer.isBuffer(value)) return Buffer.from(value);
  if (copies.has(value)) return copies.get(value);
  if (!Array.isArray(value) && Object.prototype.toString.call(value) !== '[object Object]') return value;
  const copy = Array.isArray(value) ? [] : blankLike(value as object);
  copies.set(value, copy);
  for (const [key, item] of Object.entries(value as object))
    setEntry(copy as Record<string, unknown>, key, copyOf(item, copies));
  return copy;
}

/** An empty object of the same class. Private fields cannot be copied, so a getter or a method that misses one asks the original. */
function blankLike(original: object): object {
  const prototype = Object.getPrototypeOf(original) as object | null;
  const blank = Object.create(prototype) as object;
  if (!prototype || !Object.getPrototypeOf(prototype)) return blank;
  const onEither = (use: (self: object) => unknown): unknown => {
    try {
      return use(blank);
    } catch {
      return use(original);
    }
  };
  return new Proxy(blank, {
    get(_blank, key) {
      const member = onEither((self) => Reflect.get(self, key));
      if (typeof member !== 'function' || key === 'constructor' || Object.hasOwn(blank, key)) return member;
      return (...args: unknown[]) => onEither((self) => Reflect.apply(member, self, args));
    },
  });
}
