import { anything, checkOptions, duration, rule } from '../client/internal.js';
import { brand } from '../codec/brand.js';
import type { Message } from '../codec/message.js';

/** Any message field, and how to send the message. */
export interface AmqpRecordOptions extends Omit<Message, 'body' | 'sectionLengths'> {
  /** Milliseconds that the broker holds the message back. */
  delay?: number;
  /** When the broker makes the message available. */
  deliverAt?: Date;
  /** Replaces `sendTimeout` for an event, and `requestTimeout` for a request. */
  timeout?: number;
}

const FIELDS = [
  ...['durable', 'priority', 'ttl', 'firstAcquirer', 'deliveryCount', 'messageId', 'userId', 'to', 'subject'],
  ...['replyTo', 'correlationId', 'contentType', 'contentEncoding', 'absoluteExpiryTime', 'creationTime', 'groupId'],
  ...['groupSequence', 'replyToGroupId', 'applicationProperties', 'messageAnnotations', 'deliveryAnnotations'],
  ...['footer', 'bodyType', 'valueType', 'deliverAt'],
];
const RULES = {
  ...Object.fromEntries(FIELDS.map((name) => [name, anything])),
  delay: rule('a number of milliseconds', (value) => Number.isFinite(value) && (value as number) >= 0),
  timeout: duration,
};

/** A payload with options, for `emit`, `send` or a handler's reply. */
export class AmqpRecord<Data = unknown> {
  constructor(
    readonly data: Data,
    readonly options: AmqpRecordOptions = {},
  ) {
    checkOptions(options, RULES, 'The record options');
  }
}
brand(AmqpRecord, 'AmqpRecord');

/** Builds an {@link AmqpRecord}. */
export class AmqpRecordBuilder<Data = unknown> {
  private options: AmqpRecordOptions = {};

  constructor(private data?: Data) {}

  /** Replaces the payload. */
  setData(data: Data): this {
    this.data = data;
    return this;
  }

  /** Adds to the options that were set before. */
  setOptions(options: AmqpRecordOptions): this {
    this.options = { ...this.options, ...options };
    return this;
  }

  /** Makes the record. What is wrong with it fails the `emit` or `send` that gets it. */
  build(): AmqpRecord<Data> {
    return new AmqpRecord(this.data as Data, this.options);
  }
}
