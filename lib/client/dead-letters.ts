import type { ErrorCondition } from '../codec/errors.js';
import { idText, type Message } from '../codec/message.js';
import { mergeEntries } from '../codec/typing.js';
import { describeAddress, toNodeAddress, type Address } from './address.js';
import type { Connection } from './connection.js';
import { ConfigurationError } from './errors.js';
import { anything, callback, checkOptions, duration, integer, object, type Rules } from './options/option-rules.js';
import type { Delivery } from './receiving/delivery.js';

/** The application properties of a dead-letter copy, and the one that counts attempts across waits in the broker. */
export const DeadLetterProperty = {
  reason: 'dead-letter-reason',
  description: 'dead-letter-description',
  source: 'dead-letter-source',
  attempts: 'retry-attempts',
} as const;

/** The content type of a dead letter that was no valid AMQP message. Its body is the bytes as they came. */
export const RAW_MESSAGE_TYPE = 'application/x-amqp-message';

/** What brokers note on a delivery. Sent back to them, these would misroute a copy or count as its history. */
const BROKER_ANNOTATIONS =
  /^x-(exchange|routing-key|death|(first|last)-death-.*|delivery-count|delay-.*|stream-offset|opt-(deaths|delivery-time|scheduled-enqueue-time|locked-until|lock-token|sequence-number|enqueued-time|enqueue-sequence-number))$/;

/** A received message as a new one, with changed application properties. `undefined` removes one. */
export function copyOf(message: Message, properties: Record<string, unknown>): Message {
  const { deliveryCount, firstAcquirer, deliveryAnnotations, userId, to, ttl, absoluteExpiryTime, ...kept } = message;
  const stale = Object.keys(message.messageAnnotations ?? {}).filter((key) => BROKER_ANNOTATIONS.test(key));
  const annotations = mergeEntries(
    message.messageAnnotations,
    Object.fromEntries(stale.map((key) => [key, undefined])),
  );
  const applicationProperties = mergeEntries(message.applicationProperties, properties);
  return {
    ...kept,
    messageAnnotations: Object.keys(annotations).length > 0 ? annotations : undefined,
    applicationProperties: Object.keys(applicationProperties).length > 0 ? applicationProperties : undefined,
  };
}

/** The copy of a delivery that goes to a dead-letter queue. It is durable and does not expire. */
export function deadLetterCopy(delivery: Delivery, reason: ErrorCondition | undefined): Message {
  let original: Message;
  try {
    original = delivery.message;
  } catch (error) {
    if (!delivery.isCopyable) throw error;
    original = { contentType: RAW_MESSAGE_TYPE, body: delivery.encoded };
  }
  const properties = {
    [DeadLetterProperty.reason]: reason?.condition ?? 'rejected',
    [DeadLetterProperty.description]: reason?.description,
    [DeadLetterProperty.source]: delivery.sourceAddress,
  };
  return { ...copyOf(original, properties), durable: true };
}

/** Options of {@link redriveDeadLetters}. */
export interface RedriveOptions {
  /** Where the dead letters are. Default: the address's dead-letter queue. */
  from?: Address;
  /** Chooses the messages to move. The others stay. */
  filter?: (message: Message) => boolean;
  /** The most messages to look at. Default: 10,000. */
  limit?: number;
  /** Milliseconds without a message after which the queue counts as empty. Default: 1,000. */
  wait?: number;
  signal?: AbortSignal;
}

const REDRIVE_RULES: Rules<RedriveOptions> = {
  from: anything,
  filter: callback,
  limit: integer(1),
  wait: duration,
  signal: object,
};

/**
 * Moves dead letters back to the queue or subscription they came from, and returns how many. Each is removed only
 * after its copy was accepted. One that fails again while this runs is not moved twice.
 */
export async function redriveDeadLetters(
  connection: Connection,
  address: Address,
  options: RedriveOptions = {},
): Promise<number> {
  checkOptions(options, REDRIVE_RULES, 'The redrive options');
  const { filter, limit = 10_000, wait = 1000, signal } = options;
  const node = toNodeAddress(address);
  const { dialect } = await connection.keeper.whenUp({ timeout: connection.keeper.settings.operationTimeout, signal });
  const { deadLetters, inlet } = await dialect.source(node);
  const from = options.from ?? deadLetters;
  if (!from || !inlet) {
    const fix = inlet ? 'Name it with the option from' : 'Give the address of a queue';
    throw new ConfigurationError(
      `The dead letters of ${describeAddress(node)} cannot be moved on ${dialect.name}. ${fix}`,
    );
  }
  const sender = connection.senderTo(inlet);
  const receiver = await connection.openReceiver(from, { prefetch: 0, signal });
  const withoutReason = Object.fromEntries(Object.values(DeadLetterProperty).map((key) => [key, undefined]));
  const movedIds = new Set<string>();
  let moved = 0;
  try {
    // What stays is left unsettled until the receiver closes, so that it does not come round again.
    for (let seen = 0; seen < limit; seen++) {
      receiver.addCredit(1);
      const delivery = await receiver.receive({ timeout: wait, signal });
      if (!delivery) break;
      const message = readable(delivery);
      if (!message || movedIds.has(idText(message.messageId)) || (filter && !filter(message))) continue;
      const copy = connection.defaults.applyTo(copyOf(message, withoutReason));
      await sender.send(copy, { signal });
      await delivery.accept();
      movedIds.add(idText(copy.messageId));
      moved++;
    }
    return moved;
  } finally {
    await receiver.close();
  }
}

function readable(delivery: Delivery): Message | undefined {
  try {
    return delivery.message.contentType === RAW_MESSAGE_TYPE ? undefined : delivery.message;
  } catch {
    return undefined;
  }
}
