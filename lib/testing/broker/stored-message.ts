import { decodeMessage } from '../../codec/message-reader.js';
import { encodeMessage } from '../../codec/message-writer.js';
import type { Message } from '../../codec/message.js';
import { mergeEntries } from '../../codec/typing.js';
import { now } from '../../timing/clock.js';

const DEFAULT_PRIORITY = 4;

/** A message in a queue. Bytes that are no valid message are kept and passed on as they are. */
export class StoredMessage {
  message: Message = {};
  /** Both are on the package's own clock, since fake timers hold the date still. */
  readonly availableAt: number;
  readonly expiresAt: number;
  /** Its place among the messages of its queue, which it keeps when it is given back. */
  sequence = 0;
  previous: StoredMessage | undefined = undefined;
  next: StoredMessage | undefined = undefined;
  /** Told when it has left its queue for good. */
  onGone: ((fate: 'accepted' | 'dead-lettered') => void) | undefined = undefined;
  private isReadable = true;

  constructor(public payload: Buffer) {
    try {
      this.message = decodeMessage(payload);
    } catch {
      this.isReadable = false;
    }
    const { ttl, messageAnnotations } = this.message;
    const deliveryTime = Number(messageAnnotations?.['x-opt-delivery-time'] ?? 0) || 0;
    this.availableAt = now() + Math.max(0, deliveryTime - Date.now());
    this.expiresAt = ttl === undefined ? Infinity : this.availableAt + ttl;
  }

  /** Whether it is handed out before `other`. */
  precedes(other: StoredMessage): boolean {
    const lead = (this.message.priority ?? DEFAULT_PRIORITY) - (other.message.priority ?? DEFAULT_PRIORITY);
    return lead > 0 || (lead === 0 && this.sequence < other.sequence);
  }

  noteRedelivery(hasFailed: boolean, annotations?: Record<string, unknown>): void {
    const { deliveryCount = 0, messageAnnotations } = this.message;
    if (hasFailed) this.change({ deliveryCount: deliveryCount + 1 });
    if (annotations) this.change({ messageAnnotations: mergeEntries(messageAnnotations, annotations) });
  }

  change(fields: Message): this {
    if (!this.isReadable) return this;
    this.message = { ...this.message, ...fields };
    this.payload = encodeMessage(this.message);
    return this;
  }
}
