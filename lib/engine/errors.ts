import { AmqpError, registerErrors, type ErrorCondition } from '../codec/errors.js';
import { ProtocolError } from '../frames/errors.js';

/** The connection could not be made, was lost, or was closed by the peer. */
export class ConnectionError extends AmqpError {}

/** The peer refused the credentials, or there is no way to present them. */
export class AuthenticationError extends ConnectionError {}

/** A call that the state of its object does not allow. */
export class IllegalStateError extends AmqpError {}

registerErrors({ ConnectionError, AuthenticationError, IllegalStateError });

export function protocolError(condition: string, message: string): ProtocolError {
  return new ProtocolError(message, { condition });
}

/** What to tell the peer about a failure on this side. Only a protocol fault is its business in detail. */
export function conditionFor(error: unknown): ErrorCondition {
  return error instanceof AmqpError && error.condition !== undefined
    ? { condition: error.condition, description: error.message.slice(0, 200) }
    : { condition: 'amqp:internal-error' };
}
