import { randomBytes } from 'node:crypto';
import type { Message } from '../../codec/message.js';
import { mergeEntries } from '../../codec/typing.js';

const MAP_SECTIONS = ['applicationProperties', 'messageAnnotations', 'deliveryAnnotations', 'footer'] as const;

/** Gives messages their defaults and an id, by which a consumer can tell one that was sent again. */
export class MessageDefaults {
  /** Short, as every message carries it. */
  private readonly prefix = `${randomBytes(12).toString('base64url')}:`;
  private count = 0;
  private readonly hasOnlyDurable: boolean;

  constructor(private readonly defaults: Message) {
    this.hasOnlyDurable = Object.keys(defaults).length === 1;
  }

  /** Fills in a message that nobody else holds. */
  fill(message: Message): Message {
    // Decimal digits would go through V8's number cache, which keeps each of them alive for long.
    message.messageId ??= this.prefix + (this.count++).toString(36);
    message.durable ??= this.defaults.durable;
    if (this.hasOnlyDurable) return message;
    for (const section of MAP_SECTIONS) {
      if (this.defaults[section] && message[section])
        message[section] = mergeEntries(this.defaults[section], message[section]);
    }
    for (const [name, value] of Object.entries(this.defaults)) (message as Record<string, unknown>)[name] ??= value;
    return message;
  }

  /** A copy with the defaults. Naming each field is much cheaper than a spread, and gives all copies one shape. */
  applyTo(message: Message): Message {
    return this.fill({
      durable: message.durable,
      priority: message.priority,
      ttl: message.ttl,
      firstAcquirer: message.firstAcquirer,
      deliveryCount: message.deliveryCount,
      messageId: message.messageId,
      userId: message.userId,
      to: message.to,
      subject: message.subject,
      replyTo: message.replyTo,
      correlationId: message.correlationId,
      contentType: message.contentType,
      contentEncoding: message.contentEncoding,
      absoluteExpiryTime: message.absoluteExpiryTime,
      creationTime: message.creationTime,
      groupId: message.groupId,
      groupSequence: message.groupSequence,
      replyToGroupId: message.replyToGroupId,
      applicationProperties: message.applicationProperties,
      messageAnnotations: message.messageAnnotations,
      deliveryAnnotations: message.deliveryAnnotations,
      footer: message.footer,
      body: message.body,
      bodyType: message.bodyType,
      valueType: message.valueType,
      sectionLengths: message.sectionLengths,
    } satisfies Record<keyof Message, unknown>);
  }
}
