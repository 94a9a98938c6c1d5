import { types } from 'node:util';
import type { Message } from '../codec/message.js';
import { OutcomeAnnotation } from './dialects/rabbitmq-annotations.js';
import { DEAD_LETTER_TIME, DeadLetterProperty } from './message-copies.js';

/** Why a message is a dead letter, as far as that was recorded. All of it is a peer's text. */
export interface DeadLetterReason {
  /** An error condition, or the broker's own word, such as `delivery_limit`. */
  reason: string | undefined;
  description: string | undefined;
  /** The address or the queue that it came from. */
  source: string | undefined;
}

/** Reads the reason wherever this package or a broker has put it. */
export function deadLetterReasonOf(message: Message): DeadLetterReason {
  const { applicationProperties: properties = {}, messageAnnotations: annotations = {} } = message;
  const firstText = (...values: unknown[]): string | undefined => values.find((value) => typeof value === 'string');
  return {
    reason: firstText(
      properties[DeadLetterProperty.reason],
      annotations[OutcomeAnnotation.reason],
      annotations['x-last-death-reason'],
      latestDeathOf(message)?.get('reason'),
      properties.DeadLetterReason,
      (annotations['x-opt-ACTUAL-EXPIRY'] ?? properties.originalExpiration) && 'expired',
    ),
    description: firstText(
      properties[DeadLetterProperty.description],
      annotations[OutcomeAnnotation.description],
      properties.DeadLetterErrorDescription,
      properties.dlqDeliveryFailureCause,
    ),
    source: firstText(
      properties[DeadLetterProperty.source],
      annotations['x-last-death-queue'],
      latestDeathOf(message)?.get('queue'),
      annotations['x-opt-ORIG-QUEUE'],
      annotations['x-opt-deadletter-source'],
    ),
  };
}

/** When a message became a dead letter. If nobody recorded that: when it was made or reached the broker. */
export function deadLetterTimeOf(message: Message): Date | undefined {
  const { messageAnnotations: annotations = {}, creationTime } = message;
  const death = latestDeathOf(message);
  const times = [
    annotations[DEAD_LETTER_TIME],
    death?.get('last-time') ?? death?.get('time'),
    annotations['x-opt-ACTUAL-EXPIRY'],
    creationTime,
    annotations['x-opt-enqueued-time'] ?? annotations['x-opt-ingress-time'],
  ];
  return times
    .map((time) => new Date(types.isDate(time) || typeof time === 'bigint' ? Number(time) : NaN))
    .find((time) => time.getTime() > 0);
}

/** RabbitMQ lists the latest first. `x-death` is the name of that list in AMQP 0-9-1, and a shovel may keep it. */
function latestDeathOf({ messageAnnotations: annotations }: Message): ReadonlyMap<unknown, unknown> | undefined {
  const deaths = annotations?.['x-opt-deaths'] ?? annotations?.['x-death'];
  return Array.isArray(deaths) && types.isMap(deaths[0]) ? deaths[0] : undefined;
}
