// What a send would refuse at once. A scope that holds its emits has to find that out while it can still roll back.
import { ConfigurationError, MessageTooLargeError, type SendOptions } from '../../client/index.js';
import { encodeMessage } from '../../codec/message-writer.js';
import type { Message } from '../../codec/message.js';
import type { AmqpRuntime } from '../amqp.runtime.js';

/** Throws EncodeError or MessageTooLargeError. */
export function encodeSendable(message: Message, settings: AmqpRuntime['options']): Buffer {
  const encoded = encodeMessage(message, settings);
  if (encoded.length > settings.maxMessageSize)
    throw new MessageTooLargeError(encoded.length, settings.maxMessageSize, 'the option maxMessageSize');
  return encoded;
}

/** When a message that is sent now is due, if it is delayed. Throws ConfigurationError. */
export function dueTimeOf(options: SendOptions | undefined): Date | undefined {
  if (!options?.delay && !options?.deliverAt) return undefined;
  const { delay, deliverAt } = options;
  const time = deliverAt ? new Date(deliverAt) : new Date(Date.now() + delay!);
  if ((deliverAt && delay) || Number.isNaN(time.getTime()) || (delay !== undefined && !(delay >= 0))) {
    throw new ConfigurationError('Give either delay, as milliseconds from now, or deliverAt, as a valid Date');
  }
  return time;
}
