import { isDeepStrictEqual, types } from 'node:util';
import type { ReadPacket, WritePacket } from '@nestjs/microservices';
import type { SendOptions } from '../client/index.js';
import { isObject } from '../client/internal.js';
import { DecodeError, EncodeError } from '../codec/errors.js';
import type { Message, MessageId } from '../codec/message.js';
import { mergeEntries } from '../codec/typing.js';
import { NO_BYTES } from '../codec/views.js';
import { encodePayload } from '../payload/payload-encoder.js';
import { ReplyFlag } from '../payload/reply-flags.js';
import { rawBodyOf } from '../payload/raw-body.js';
import { ignore } from '../timing/waiting.js';
import { AmqpRecord, type AmqpRecordOptions } from './amqp.record-builder.js';
import type { AmqpRuntime } from './amqp.runtime.js';

/** The content type of a whole Nest packet, which is what a custom serializer may return. */
const PACKET_TYPE = 'application/vnd.nestjs.packet+json';

export { ReplyFlag };

/** The message annotation that says how many values of its stream came before a reply, if any did. */
export const REPLY_INDEX = 'x-opt-reply-index';

export type Packet = Partial<ReadPacket<unknown> & WritePacket<unknown>> & { id?: unknown };

export interface Outgoing {
  message: Message;
  options: SendOptions | undefined;
}

const isRequestPacket = (value: unknown): value is Packet => isObject(value) && 'pattern' in value;
const isReplyPacket = (value: unknown): value is Packet =>
  isObject(value) && ('response' in value || 'err' in value || 'isDisposed' in value);

export const MAP_SECTIONS = ['applicationProperties', 'messageAnnotations', 'deliveryAnnotations', 'footer'] as const;

/** A payload can have a field such as `pattern` or `response` of its own, and is no packet for still having it. */
function isWholePacket(serialized: unknown, payload: unknown, isRequest: boolean): boolean {
  const looksLikeOne = isRequest ? isRequestPacket : isReplyPacket;
  if (!looksLikeOne(serialized)) return false;
  if (!looksLikeOne(payload)) return true;
  const fields: (keyof Packet)[] = isRequest ? ['pattern', 'data'] : ['response', 'err', 'isDisposed'];
  return fields.some((name) => !isDeepStrictEqual(serialized[name], payload[name]));
}

/** The caller's options go over the serializer's, entry by entry, as both go over the message defaults. */
function mergeOptions(serializers: AmqpRecordOptions, callers: AmqpRecordOptions = {}): AmqpRecordOptions {
  const merged: Record<string, unknown> = { ...serializers };
  for (const [name, value] of Object.entries(callers)) if (value !== undefined) merged[name] = value;
  for (const name of MAP_SECTIONS) {
    if (isObject(serializers[name]) && isObject(callers[name]))
      merged[name] = mergeEntries(serializers[name], callers[name]);
  }
  return merged;
}

/** Makes the message for a packet. `field` is the part of it that is the payload when there is no envelope. */
export function toOutgoing(
  runtime: AmqpRuntime,
  packet: Packet,
  field: 'data' | 'response' | 'err',
  hasEnvelope: boolean,
): Outgoing {
  const { serializer, bigIntegers } = runtime.options;
  const allowsBigInts = bigIntegers !== undefined;
  let payload: unknown = packet[field];
  let options: AmqpRecordOptions | undefined;
  if (typeof payload === 'object' && payload instanceof AmqpRecord)
    ({ data: payload, options } = payload as AmqpRecord);
  const given = payload;
  if (serializer || hasEnvelope) {
    const whole = { ...packet, [field]: payload };
    payload = serializer ? serializer.serialize(whole as never) : whole;
    if (types.isPromise(payload)) {
      payload.catch(ignore);
      throw new EncodeError('The serializer returned a promise. It has to give the payload at once');
    }
    if (payload instanceof AmqpRecord) {
      options = mergeOptions(payload.options, options);
      payload = payload.data;
    }
  }
  if (
    options &&
    payload === undefined &&
    given === undefined &&
    field === 'response' &&
    !hasEnvelope &&
    !options.bodyType
  )
    return { message: emptyReplyWith(options), options: undefined };
  const message = options ? fromRecord(payload, options, allowsBigInts) : encodePayload(payload, allowsBigInts);
  const isPacket = serializer && !hasEnvelope && isWholePacket(payload, given, field === 'data');
  if (isPacket && !options?.contentType) message.contentType = PACKET_TYPE;
  return {
    message,
    options: options && {
      delay: options.delay,
      deliverAt: options.deliverAt && new Date(options.deliverAt),
      timeout: options.timeout,
    },
  };
}

/** Makes one reply of a request. Without an envelope, application properties say what kind of reply it is. */
export function toReplyMessage(
  runtime: AmqpRuntime,
  packet: Packet,
  field: 'response' | 'err',
  { correlationId, hasEnvelope }: { correlationId: MessageId | undefined; hasEnvelope: boolean },
): Message {
  const isEmpty = packet[field] === undefined;
  if (runtime.options.serializer) packet.id = correlationId;
  const message =
    isEmpty && !hasEnvelope
      ? Object.assign(encodePayload(NO_BYTES), { contentType: undefined })
      : toOutgoing(runtime, packet, field, hasEnvelope).message;
  message.correlationId = correlationId;
  if (!hasEnvelope && (isEmpty || field === 'err' || !packet.isDisposed)) {
    message.applicationProperties = mergeEntries(message.applicationProperties, {
      [ReplyFlag.more]: !packet.isDisposed || undefined,
      [ReplyFlag.error]: field === 'err' || undefined,
      ...(isEmpty && { [ReplyFlag.empty]: true }),
    });
  }
  return message;
}

/** A record of nothing is a reply without a value, which has the record's fields. */
function emptyReplyWith(options: AmqpRecordOptions): Message {
  const applicationProperties = mergeEntries(options.applicationProperties, { [ReplyFlag.empty]: true });
  return Object.assign(fromRecord(NO_BYTES, options, false), { contentType: undefined, applicationProperties });
}

/** A type's parameters do not count, and a string of JSON lines is no JSON string. */
function isOneJsonValue(contentType: string): boolean {
  const [mediaType] = String(contentType).split(';');
  return /json/i.test(mediaType) && !/ndjson|json-?(l|lines|seq)\b/i.test(mediaType);
}

/** A body type, or a string with a content type other than JSON, means that the data is the body as it is. */
function fromRecord(
  data: unknown,
  { delay, deliverAt, timeout, ...fields }: AmqpRecordOptions,
  allowsBigInts: boolean,
): Message {
  const isText = typeof data === 'string' && fields.contentType !== undefined && !isOneJsonValue(fields.contentType);
  const message: Message =
    fields.bodyType || isText ? { body: data, bodyType: 'data' } : encodePayload(data, allowsBigInts);
  for (const [name, value] of Object.entries(fields))
    if (value !== undefined) (message as Record<string, unknown>)[name] = value;
  return message;
}

/** Whether reading the message is more than decoding its payload. */
export function needsPacket({ options }: AmqpRuntime, { contentType }: Message, hasEnvelope: boolean): boolean {
  return hasEnvelope || options.deserializer !== undefined || contentType === PACKET_TYPE;
}

/** Reads an event or a request through the envelope or the deserializer. */
export async function toRequestPacket(runtime: AmqpRuntime, message: Message, channel: string): Promise<Packet> {
  const value = await deserialize(runtime, message, channel);
  const { deserializer } = runtime.options;
  if (isRequestPacket(value) || (deserializer && isObject(value) && 'data' in value)) return value;
  if (deserializer) return { data: value };
  throw new DecodeError('The payload is not a Nest packet: it has no "pattern"');
}

/** Reads a reply through the envelope or the deserializer. `field` is what a bare value stands for. */
export async function toReplyPacket(
  runtime: AmqpRuntime,
  message: Message,
  channel: string,
  field: 'response' | 'err',
): Promise<Packet> {
  const value = await deserialize(runtime, message, channel);
  return isReplyPacket(value) ? value : { [field]: value };
}

function deserialize({ options: { deserializer }, payloads }: AmqpRuntime, message: Message, channel: string): unknown {
  let payload: unknown;
  try {
    payload = payloads.read(message, channel);
  } catch (error) {
    // A deserializer may know a format or an encoding that only looks broken here.
    if (!deserializer) throw error;
    payload = rawBodyOf(message);
  }
  return deserializer ? deserializer.deserialize(payload as never, { channel, message }) : payload;
}
