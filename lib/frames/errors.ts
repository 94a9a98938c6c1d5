import { AmqpError, registerErrors } from '../codec/errors.js';

/** The peer broke the protocol, or does not speak it. */
export class ProtocolError extends AmqpError {}

registerErrors({ ProtocolError });

export function framingError(message: string): ProtocolError {
  return new ProtocolError(message, { condition: 'amqp:connection:framing-error' });
}
