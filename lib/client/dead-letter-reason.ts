import type { Message } from '../codec/message.js';
import { OutcomeAnnotation } from './dialects/rabbitmq-annotations.js';
import { DeadLetterProperty } from './message-copies.js';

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
      properties.DeadLetterReason,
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
      annotations['x-opt-ORIG-QUEUE'],
      annotations['x-opt-deadletter-source'],
    ),
  };
}
