import { types } from 'node:util';
import type { CodecOptions } from './described.js';
import { decodeMessage } from './message-reader.js';
import { encodeMessage } from './message-writer.js';
import type { Message } from './message.js';
import { ownCopyOf } from './slabs.js';

type Field = keyof Message;

const isMutable = (value: unknown): boolean => typeof value === 'object' && value !== null;

/**
 * Gives a message that nobody else holds its own bytes, maps and dates, for a send that is encoded later than it is
 * called. Throws EncodeError for a value that could not be sent.
 */
export function fixMessage(message: Message, options: CodecOptions): Message {
  const fields = message as Record<Field, unknown>;
  const { body, sectionLengths } = message;
  const isBytes = types.isUint8Array(body);
  let shared: Field[] | undefined;
  for (const name in fields) {
    const isCopiedBelow = name === 'sectionLengths' || (name === 'body' && isBytes);
    if (!isCopiedBelow && isMutable(fields[name as Field])) (shared ??= []).push(name as Field);
  }
  if (isBytes) message.body = Buffer.from(body);
  if (sectionLengths) message.sectionLengths = [...sectionLengths];
  if (!shared) return message;
  // Encoding and decoding is the one deep copy that keeps every AMQP type.
  const hasValueBody = shared.includes('body');
  const encoded = encodeMessage(
    hasValueBody ? message : { ...message, body: null, bodyType: 'value', valueType: undefined },
    options,
  );
  const copy = decodeMessage(ownCopyOf(encoded), options);
  if (hasValueBody) shared.push('bodyType', 'valueType');
  for (const name of shared) fields[name] = copy[name];
  return message;
}

const lengthOf = (value: unknown): number =>
  typeof value === 'string' || types.isUint8Array(value) ? value.length : 0;

/** About how many bytes a message takes. Only a body that is neither bytes nor text has to be encoded for that. */
export function roughSizeOf(message: Message, options: CodecOptions): number {
  const { body } = message;
  const applicationProperties = message.applicationProperties ?? {};
  if (isMutable(body) && !types.isUint8Array(body)) return encodeMessage(message, options).length;
  return Object.values(applicationProperties).reduce<number>((sum, value) => sum + lengthOf(value), lengthOf(body));
}
