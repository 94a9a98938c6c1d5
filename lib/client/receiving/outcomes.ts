import { AmqpError, type ErrorCondition } from '../../codec/errors.js';
import { reasonOf, tryReading } from '../../codec/printable.js';
import { mergeEntries } from '../../codec/typing.js';
import type { Outcome } from '../../frames/performatives.js';

/** An error has to fit a frame. */
const MAX_DESCRIPTION = 250;
/** A condition is a symbol, and those are ASCII (AMQP 1.0, 1.6.21). */
const SYMBOL = /^[ -~]{1,250}$/;

/** What `modify` tells the broker. */
export interface ModifyOptions {
  /** Counts the delivery as a failed attempt. */
  deliveryFailed?: boolean;
  /** Asks not to get the message again. RabbitMQ and ActiveMQ dead-letter it. */
  undeliverableHere?: boolean;
  /** Merged into the message's annotations. */
  annotations?: Record<string, unknown>;
}

/** Describes anything thrown as an error for the broker. It never throws. */
export function conditionOf(error: unknown): ErrorCondition | undefined {
  if (error === undefined) return undefined;
  return (
    tryReading(() => ownConditionOf(error)) ?? {
      condition: 'amqp:internal-error',
      description: reasonOf(error).slice(0, MAX_DESCRIPTION),
    }
  );
}

function ownConditionOf(error: unknown): ErrorCondition | undefined {
  const { condition, description, info } = Object(error) as Partial<ErrorCondition>;
  if (typeof condition !== 'string' || !SYMBOL.test(condition)) return undefined;
  const text = typeof description === 'string' ? description : error instanceof AmqpError ? error.message : undefined;
  return { condition, description: text?.slice(0, MAX_DESCRIPTION), info };
}

export function modifiedOutcome({ deliveryFailed, undeliverableHere, annotations }: ModifyOptions): Outcome {
  return {
    kind: 'modified',
    deliveryFailed,
    undeliverableHere,
    messageAnnotations: annotations && mergeEntries(annotations, {}),
  };
}
