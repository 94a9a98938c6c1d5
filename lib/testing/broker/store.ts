import { randomUUID } from 'node:crypto';
import { EventEmitter } from 'node:events';
import {
  DEAD_LETTER_TIME,
  DeadLetterProperty,
  deadLetterQueueOf,
  matchesTopic,
  subscriptionQueueOf,
} from '../../client/internal.js';
import { AmqpError, type ErrorCondition } from '../../codec/errors.js';
import type { Message } from '../../codec/message.js';
import { quoted } from '../../codec/printable.js';
import { mergeEntries } from '../../codec/typing.js';
import type { Outcome } from '../../frames/performatives.js';
import { now, startTimer, stopTimer, type Timer } from '../../timing/clock.js';
import { Queue } from './queue.js';
import type { Selector } from './selector.js';
import { StoredMessage } from './stored-message.js';

const TEMPORARY_PREFIX = 'temporary.';
const HISTORY_LENGTH = 1000;

/** The embedded broker's queues and subscriptions. It emits `arrival` whenever a queue gets a message. */
export class Store extends EventEmitter {
  readonly queues = new Map<string, Queue>();
  /** The latest messages of each queue, consumed or not. */
  readonly history = new Map<string, Message[]>();
  private readonly subscriptions = new Map<Queue, { topic: string; selector: Selector | undefined }>();
  private readonly timers = new Set<Timer>();

  constructor(readonly log: (line: string) => void) {
    super();
    this.setMaxListeners(0);
  }

  /** A temporary queue is never made by naming it: it went with its link. */
  queue(name: string, mayCreate = true): Queue {
    const queue = this.queues.get(name) ?? (mayCreate && !name.startsWith(TEMPORARY_PREFIX) && this.create(name));
    if (!queue) throw new AmqpError(`There is no queue ${quoted(name)}`, { condition: 'amqp:not-found' });
    return queue;
  }

  temporaryQueue(): Queue {
    return this.create(TEMPORARY_PREFIX + randomUUID());
  }

  subscribe(
    topic: string,
    subscription: string | undefined,
    selector: Selector | undefined,
    mayCreate: boolean,
  ): Queue {
    const queue =
      subscription === undefined
        ? this.temporaryQueue()
        : this.queue(subscriptionQueueOf({ topic, subscription }), mayCreate);
    this.subscriptions.set(queue, { topic, selector });
    return queue;
  }

  delete(queue: Queue): void {
    if (this.queues.get(queue.name) !== queue) return;
    this.queues.delete(queue.name);
    this.history.delete(queue.name);
    this.subscriptions.delete(queue);
    for (const consumer of [...queue.consumers]) consumer.onQueueDeleted();
  }

  publishToTopic(topic: string, payload: Buffer): void {
    for (const [queue, subscription] of this.subscriptions) {
      const stored = matchesTopic(subscription.topic, topic) && new StoredMessage(payload);
      if (stored && (subscription.selector?.(stored.message) ?? true)) this.enqueue(queue, stored);
    }
  }

  enqueue(queue: Queue, stored: StoredMessage): void {
    const wait = Math.ceil(stored.availableAt - now());
    if (wait > 0) return this.after(wait, () => this.enqueue(queue, stored));
    this.log(
      `${quoted(queue.name)} <- ${stored.payload.length} bytes, subject ${quoted(stored.message.subject ?? '')}`,
    );
    if (stored.expiresAt !== Infinity) this.after(Math.ceil(stored.expiresAt - now()) + 1, () => queue.expire());
    const history = this.history.get(queue.name) ?? [];
    if (history.push(stored.message) > HISTORY_LENGTH) history.shift();
    if (this.queues.has(queue.name)) this.history.set(queue.name, history);
    queue.add(stored);
    this.emit('arrival');
  }

  /** Applies a consumer's outcome. Call the queue's `dispatch` afterwards. */
  settle(queue: Queue, stored: StoredMessage, outcome: Outcome): void {
    queue.unsettled--;
    this.log(`${quoted(queue.name)} ${outcome.kind}`);
    if (outcome.kind === 'accepted') return stored.onGone?.('accepted');
    if (outcome.kind === 'rejected') return this.deadLetter(queue, stored, outcome.error ?? { condition: 'rejected' });
    if (outcome.kind === 'modified') {
      stored.noteRedelivery(outcome.deliveryFailed === true, outcome.messageAnnotations);
      if (outcome.undeliverableHere) return this.deadLetter(queue, stored, { condition: 'undeliverable-here' });
    }
    queue.restore(stored);
  }

  stop(): void {
    for (const timer of this.timers) stopTimer(timer);
  }

  private create(name: string): Queue {
    const queue: Queue = new Queue(name, (stored) => this.deadLetter(queue, stored, { condition: 'expired' }));
    this.queues.set(name, queue);
    return queue;
  }

  private deadLetter(queue: Queue, stored: StoredMessage, { condition, description }: ErrorCondition): void {
    const applicationProperties = mergeEntries(stored.message.applicationProperties, {
      [DeadLetterProperty.reason]: condition,
      [DeadLetterProperty.description]: description,
      [DeadLetterProperty.source]: queue.name,
    });
    const messageAnnotations = mergeEntries(stored.message.messageAnnotations, { [DEAD_LETTER_TIME]: new Date() });
    const name = deadLetterQueueOf(queue.name);
    const { payload } = stored.change({
      applicationProperties,
      messageAnnotations,
      ttl: undefined,
      deliveryCount: undefined,
    });
    this.enqueue(this.queues.get(name) ?? this.create(name), new StoredMessage(payload));
    stored.onGone?.('dead-lettered');
  }

  private after(delay: number, action: () => void): void {
    const timer = startTimer(delay, () => this.timers.delete(timer) && action());
    this.timers.add(timer.unref());
  }
}
