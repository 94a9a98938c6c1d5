import { now } from '../../timing/clock.js';
import type { Selector } from './selector.js';
import type { StoredMessage } from './stored-message.js';

export interface QueueConsumer {
  readonly isReady: boolean;
  readonly selector: Selector | undefined;
  take(stored: StoredMessage): void;
  onQueueDeleted(): void;
}

/** Messages by priority and age, handed to competing consumers in turn. A group stays with one consumer. */
export class Queue {
  size = 0;
  unsettled = 0;
  /** In the order of their next turn. */
  readonly consumers = new Set<QueueConsumer>();
  private first: StoredMessage | undefined = undefined;
  private last: StoredMessage | undefined = undefined;
  /** The message that was put back last, while it is here. Many come back in order, and the search goes on from it. */
  private restored: StoredMessage | undefined = undefined;
  private sequence = 0;
  private readonly groups = new Map<string, QueueConsumer>();

  constructor(
    readonly name: string,
    private readonly onExpired: (stored: StoredMessage) => void,
  ) {}

  *[Symbol.iterator](): Generator<StoredMessage> {
    for (let stored = this.first; stored;) {
      const { next } = stored;
      yield stored;
      stored = next;
    }
  }

  add(stored: StoredMessage): void {
    stored.sequence = this.sequence++;
    let previous = this.last;
    while (previous && stored.precedes(previous)) previous = previous.previous;
    this.insertAfter(previous, stored);
    this.dispatch();
  }

  /** Puts a message back in its old place. Call `dispatch` afterwards. */
  restore(stored: StoredMessage): void {
    let next = this.restored?.precedes(stored) ? this.restored : this.first;
    while (next?.precedes(stored)) next = next.next;
    this.insertAfter(next ? next.previous : this.last, stored);
    this.restored = stored;
  }

  removeConsumer(consumer: QueueConsumer): void {
    this.consumers.delete(consumer);
    for (const [group, owner] of this.groups) if (owner === consumer) this.groups.delete(group);
  }

  expire(): void {
    const time = now();
    for (const stored of this) if (stored.expiresAt <= time) this.onExpired(this.remove(stored));
  }

  dispatch(): void {
    for (const stored of this) {
      const ready = [...this.consumers].filter((consumer) => consumer.isReady);
      if (ready.length === 0) return;
      if (stored.expiresAt <= now()) {
        this.onExpired(this.remove(stored));
        continue;
      }
      const { groupId } = stored.message;
      const owner = groupId === undefined ? undefined : this.groups.get(groupId);
      const consumer = ready.find((one) => (owner ?? one) === one && (one.selector?.(stored.message) ?? true));
      if (!consumer) continue;
      if (groupId !== undefined) this.groups.set(groupId, consumer);
      this.consumers.delete(consumer);
      this.consumers.add(consumer);
      consumer.take(this.remove(stored));
    }
  }

  private insertAfter(previous: StoredMessage | undefined, stored: StoredMessage): void {
    const next = previous ? previous.next : this.first;
    this.link(previous, stored);
    this.link(stored, next);
    this.size++;
  }

  private remove(stored: StoredMessage): StoredMessage {
    if (stored === this.restored) this.restored = undefined;
    this.link(stored.previous, stored.next);
    stored.previous = stored.next = undefined;
    this.size--;
    return stored;
  }

  private link(previous: StoredMessage | undefined, next: StoredMessage | undefined): void {
    if (previous) previous.next = next;
    else this.first = next;
    if (next) next.previous = previous;
    else this.last = previous;
  }
}
