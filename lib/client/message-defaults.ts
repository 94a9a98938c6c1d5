import { randomUUID } from 'node:crypto';
import type { Message } from '../codec/message.js';
import { mergeEntries } from '../codec/typing.js';

const MAP_SECTIONS = ['applicationProperties', 'messageAnnotations', 'deliveryAnnotations', 'footer'] as const;

/** Gives messages their defaults and an id, by which a consumer can tell one that was sent again. */
export class MessageDefaults {
  private readonly prefix = `${randomUUID()}:`;
  private count = 0;
  private readonly hasOnlyDurable: boolean;

  constructor(private readonly defaults: Message) {
    this.hasOnlyDurable = Object.keys(defaults).length === 1;
  }

  /** Fills in a message that nobody else holds. */
  fill(message: Message): Message {
    message.messageId ??= this.prefix + this.count++;
    message.durable ??= this.defaults.durable;
    if (this.hasOnlyDurable) return message;
    for (const section of MAP_SECTIONS) {
      if (this.defaults[section] && message[section])
        message[section] = mergeEntries(this.defaults[section], message[section]);
    }
    for (const [name, value] of Object.entries(this.defaults)) (message as Record<string, unknown>)[name] ??= value;
    return message;
  }

  /** A copy with the defaults. Starting from the two fields keeps all copies of like messages in one fast shape. */
  applyTo(message: Message): Message {
    return this.fill({ durable: undefined, messageId: undefined, ...message });
  }
}
