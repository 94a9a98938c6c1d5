import { types } from 'node:util';
import type { CodecOptions } from '../../codec/described.js';
import { decodeMessage } from '../../codec/message-reader.js';
import { encodeMessage } from '../../codec/message-writer.js';
import type { Message } from '../../codec/message.js';
import { ownCopyOf } from '../../codec/slabs.js';
import { inPresentContext } from '../../timing/async-context.js';
import type { SendOptions } from './pending-send.js';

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
  const { body, applicationProperties = {} } = message;
  if (isMutable(body) && !types.isUint8Array(body)) return encodeMessage(message, options).length;
  return Object.values(applicationProperties).reduce<number>((sum, value) => sum + lengthOf(value), lengthOf(body));
}

/** What a dialect checks of a message, as it is now. `undefined` if it has none of the sections that can be at fault. */
export function sectionsToCheck(message: Message): Message | undefined {
  const { messageAnnotations, deliveryAnnotations, footer, applicationProperties } = message;
  if (!(messageAnnotations ?? deliveryAnnotations ?? footer ?? applicationProperties)) return undefined;
  return {
    ...message,
    messageAnnotations: messageAnnotations && { ...messageAnnotations },
    deliveryAnnotations: deliveryAnnotations && { ...deliveryAnnotations },
    footer: footer && { ...footer },
    applicationProperties: applicationProperties && { ...applicationProperties },
  };
}

/** The options of a send as they are now, with a listener that runs in the caller's context. */
export function fixOptions<Options extends SendOptions>(options: Options): Options {
  const { tag, onRemoteState } = options;
  return { ...options, tag: tag && Buffer.from(tag), onRemoteState: onRemoteState && inPresentContext(onRemoteState) };
}
