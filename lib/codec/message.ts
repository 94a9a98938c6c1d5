import type { AmqpType } from './format-codes.js';
import type { Uuid } from './uuid.js';

/** A string, ulong, uuid or binary id. A number is written as a ulong, and read as a bigint. */
export type MessageId = string | bigint | number | Uuid | Buffer;

/** An id as a key. A number and the bigint that it comes back as give the same. */
export function idText(id: MessageId | undefined): string {
  if (typeof id === 'string') return id;
  return Buffer.isBuffer(id) ? id.toString('hex') : String(id);
}

/** The fields of a message's header section. */
export interface MessageHeader {
  /** Whether the broker must keep the message through a restart. */
  durable?: boolean;
  /** 0 to 255; higher goes first where the queue has priorities. */
  priority?: number;
  /** Milliseconds until the message expires. */
  ttl?: number;
  firstAcquirer?: boolean;
  /** Earlier deliveries that failed, as counted by the broker. */
  deliveryCount?: number;
}

/** The fields of a message's properties section. */
export interface MessageProperties {
  messageId?: MessageId;
  userId?: Buffer;
  to?: string;
  subject?: string;
  replyTo?: string;
  correlationId?: MessageId;
  contentType?: string;
  contentEncoding?: string;
  absoluteExpiryTime?: Date;
  creationTime?: Date;
  groupId?: string;
  groupSequence?: number;
  replyToGroupId?: string;
}

/** An AMQP message. Decoded and encoded again, it keeps every AMQP type it had. */
export interface Message extends MessageHeader, MessageProperties {
  applicationProperties?: Record<string, unknown>;
  messageAnnotations?: Record<string, unknown>;
  deliveryAnnotations?: Record<string, unknown>;
  footer?: Record<string, unknown>;
  /** Bytes are a data section and anything else an AMQP value, unless `bodyType` says otherwise. */
  body?: unknown;
  /** `data` also takes a string, as UTF-8; `sequence` takes an array. Decoding sets it where `body` does not tell. */
  bodyType?: 'data' | 'value' | 'sequence';
  /** The AMQP type of a value body. Decoding sets it where `body` does not tell. */
  valueType?: AmqpType;
  /** How a body of several data or sequence sections is divided: bytes or elements in each. */
  sectionLengths?: number[];
}

/** The descriptor codes of the sections, which are also their order in a message. */
export const enum Section {
  header = 0x70,
  deliveryAnnotations = 0x71,
  messageAnnotations = 0x72,
  properties = 0x73,
  applicationProperties = 0x74,
  data = 0x75,
  sequence = 0x76,
  value = 0x77,
  footer = 0x78,
}

export const SECTION_BY_NAME: ReadonlyMap<string, number> = new Map([
  ['amqp:header:list', Section.header],
  ['amqp:delivery-annotations:map', Section.deliveryAnnotations],
  ['amqp:message-annotations:map', Section.messageAnnotations],
  ['amqp:properties:list', Section.properties],
  ['amqp:application-properties:map', Section.applicationProperties],
  ['amqp:data:binary', Section.data],
  ['amqp:amqp-sequence:list', Section.sequence],
  ['amqp:amqp-value:*', Section.value],
  ['amqp:footer:map', Section.footer],
]);
