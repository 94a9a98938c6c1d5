import {
  ClosedError,
  ConfigurationError,
  ConnectionError,
  DecodeError,
  EncodeError,
  MessageTooLargeError,
  SendBufferFullError,
  SendError,
  TimeoutError,
  type AmqpError,
} from '../../client/index.js';

/**
 * `outage`: the broker gave no answer. `full`: it has no room now. `refused`: it said no, which may change, as when a
 * queue is missing. `impossible`: it would say no again.
 */
export type SendFailure = 'outage' | 'full' | 'refused' | 'impossible';

/** From the mildest up. */
const ORDER: readonly SendFailure[] = ['outage', 'full', 'refused', 'impossible'];
const OUTAGES = [TimeoutError, ClosedError, ConnectionError, SendBufferFullError];
const IMPOSSIBLE = [MessageTooLargeError, EncodeError, DecodeError, ConfigurationError];

export function sendFailureOf(error: unknown): SendFailure {
  if (OUTAGES.some((type) => error instanceof type)) return 'outage';
  const { condition } = Object(error) as Partial<AmqpError>;
  if (IMPOSSIBLE.some((type) => error instanceof type) || condition === 'amqp:link:message-size-exceeded') {
    return 'impossible';
  }
  // RabbitMQ gives no reason when a queue is full.
  const isBareRejection = error instanceof SendError && error.outcome === 'rejected' && condition === undefined;
  return isBareRejection || condition === 'amqp:resource-limit-exceeded' ? 'full' : 'refused';
}

export const isWorse = (one: SendFailure, other: SendFailure): boolean => ORDER.indexOf(one) > ORDER.indexOf(other);
