import type { ErrorCondition } from '../codec/errors.js';
import type { Message } from '../codec/message.js';
import { mergeEntries } from '../codec/typing.js';
import {
  EXCHANGE_ANNOTATION,
  exchangeOf,
  routingKeyOf,
  ROUTING_KEY_ANNOTATION,
} from './dialects/rabbitmq-annotations.js';
import type { Delivery } from './receiving/delivery.js';

/** The application properties of a dead-letter copy, and the one that counts attempts across waits in the broker. */
export const DeadLetterProperty = {
  reason: 'dead-letter-reason',
  description: 'dead-letter-description',
  source: 'dead-letter-source',
  attempts: 'retry-attempts',
} as const;

/** The annotation that says when a message became a dead letter. */
export const DEAD_LETTER_TIME = 'x-opt-dead-letter-time';

/** The content type of a dead letter that was no valid AMQP message. Its body is the bytes as they came. */
export const RAW_MESSAGE_TYPE = 'application/x-amqp-message';

const anyOf = (...patterns: string[]): RegExp => new RegExp(`^(${patterns.join('|')})$`);

/** What would have a broker route, schedule or count a copy by the past of its original. */
const STALE_ANNOTATIONS = anyOf(
  // RabbitMQ, and this package's delays and retries on it.
  'x-(exchange|routing-key|cc|death|(first|last)-death-.*|(delivery|acquired)-count|delay-.*|stream-offset)',
  'x-opt-(deaths|deferral-token|rabbitmq-received-time|retry-attempts|dead-letter-(reason|description|time))',
  // ActiveMQ, Artemis and Qpid.
  'x-opt-(delivery-(time|delay|repeat|period|cron)|routing-type|jms-dest|to-type|ingress-time|ORIG-.*|ACTUAL-EXPIRY)',
  'x-qpid-not-valid-before',
  // Service Bus.
  'x-opt-(scheduled-enqueue-time|locked-until|lock-token|(enqueue-)?sequence-number|enqueued-time|deadletter-source)',
);
const STALE_PROPERTIES = anyOf(
  // Artemis drops a message whose duplicate id it has seen.
  '_AMQ_(DUPL_ID|SCHED_DELIVERY|ROUTING_TYPE|ROUTE_TO.*|ORIG_.*|ACTUAL_EXPIRY)',
  // ActiveMQ lets a message that has a job's id pass its scheduler.
  'scheduledJobId|AMQ_SCHEDULED_(DELAY|PERIOD|REPEAT|CRON)|originalExpiration|dlqDeliveryFailureCause',
  'x-qpid-not-valid-before',
  'DeadLetter(Reason|ErrorDescription)',
);

/** A received message as a new one without a past, with changed entries. `undefined` removes one. */
export function copyOf(
  message: Message,
  properties: Record<string, unknown>,
  annotations: Record<string, unknown> = {},
): Message {
  const { deliveryCount, firstAcquirer, deliveryAnnotations, userId, to, ttl, absoluteExpiryTime, ...kept } = message;
  return {
    ...kept,
    messageAnnotations: changed(message.messageAnnotations, STALE_ANNOTATIONS, {
      [ROUTING_KEY_ANNOTATION]: message.subject === undefined ? routingKeyOf(message) : undefined,
      [EXCHANGE_ANNOTATION]: message.replyTo === undefined ? undefined : exchangeOf(message),
      ...annotations,
    }),
    applicationProperties: changed(message.applicationProperties, STALE_PROPERTIES, properties),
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
    [DeadLetterProperty.source]: delivery.receiver.sourcePlan?.recordedSource ?? delivery.sourceAddress,
  };
  return { ...copyOf(original, properties, { [DEAD_LETTER_TIME]: new Date() }), durable: true };
}

function changed(
  entries: Record<string, unknown> | undefined,
  stale: RegExp,
  changes: Record<string, unknown>,
): Record<string, unknown> | undefined {
  const removals = Object.keys(entries ?? {}).flatMap((key) => (stale.test(key) ? [[key, undefined] as const] : []));
  const result = mergeEntries(entries, Object.fromEntries(removals), changes);
  return Object.keys(result).length > 0 ? result : undefined;
}
