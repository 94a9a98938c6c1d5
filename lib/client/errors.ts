import { AmqpError, registerErrors, type AmqpErrorDetails, type ErrorCondition } from '../codec/errors.js';
import { printable } from '../codec/printable.js';
import type { Ending } from '../engine/endpoint.js';
import { AuthenticationError, ConnectionError } from '../engine/errors.js';
import type { Outcome } from '../frames/performatives.js';

/** An option or an address is wrong. Trying again cannot help. */
export class ConfigurationError extends AmqpError {}

/** The broker cannot do what was asked. */
export class UnsupportedError extends ConfigurationError {}

/** The peer closed the connection. A condition outside `amqp:` is the vendor's own. */
export class ConnectionClosedError extends ConnectionError {}

/** The peer closed the connection and named another host, in `info`. */
export class ConnectionRedirectError extends ConnectionClosedError {}

/** A token could not be obtained, was refused, or expired. */
export class TokenError extends AuthenticationError {}

/** The peer refused or ended a link. */
export class LinkError extends AmqpError {}

/** The peer ended the session that a link was on. */
export class SessionError extends LinkError {}

/** The peer detached a link and named another address, in `info`. */
export class LinkRedirectError extends LinkError {}

/** A message was not accepted. */
export class SendError extends AmqpError {
  /** What the peer answered, if it did. */
  readonly outcome: Outcome['kind'] | undefined;

  constructor(message: string, details: AmqpErrorDetails & { outcome?: Outcome['kind'] } = {}) {
    super(message, details);
    this.outcome = details.outcome;
  }
}

/** Too many messages already wait for the broker. */
export class SendBufferFullError extends SendError {}

/** A message is larger than the peer or the option `maxMessageSize` allows. */
export class MessageTooLargeError extends AmqpError {
  constructor(size: number, limit: number, whose: string) {
    super(`A message of ${size} bytes exceeds ${whose} of ${limit} bytes`, {
      condition: 'amqp:link:message-size-exceeded',
    });
  }
}

/** A wait ran out of time. `cause`, if set, is why the broker was out of reach. */
export class TimeoutError extends AmqpError {}

/** The connection, sender or receiver was closed by this application. */
export class ClosedError extends AmqpError {}

/** A message was settled a second time. */
export class MessageAlreadySettledError extends AmqpError {}

/** A settlement did not take effect, or a delivery did not arrive whole. The broker still has the message. */
export class DeliveryLostError extends AmqpError {}

/** A message has been given back again and again, and nothing limits that. */
export class MessageKeepsReturningError extends AmqpError {}

/** A redrive has ended, and has left dead letters that it was meant to move. */
export class RedriveIncompleteError extends AmqpError {}

/** A transaction could not be begun or used. */
export class TransactionError extends AmqpError {}

/** A transaction did not commit: none of its work took effect. */
export class TransactionRolledBackError extends TransactionError {}

/** A commit was sent and never answered. It may or may not have taken effect. */
export class TransactionInDoubtError extends TransactionError {}

registerErrors({
  ConfigurationError,
  UnsupportedError,
  ConnectionClosedError,
  ConnectionRedirectError,
  TokenError,
  LinkError,
  SessionError,
  LinkRedirectError,
  SendError,
  SendBufferFullError,
  MessageTooLargeError,
  TimeoutError,
  ClosedError,
  MessageAlreadySettledError,
  DeliveryLostError,
  MessageKeepsReturningError,
  RedriveIncompleteError,
  TransactionError,
  TransactionRolledBackError,
  TransactionInDoubtError,
});

const FIXES: Record<string, string> = {
  'amqp:not-found': 'Check the name, or create it on the broker.',
  'amqp:unauthorized-access': "Check the user's permissions.",
};

/** The peer's words and, where there is a usual one, the fix, ready to end an error message. */
export function explain(error: Partial<ErrorCondition> | undefined): string {
  if (!error?.condition) return 'no reason was given.';
  const words = printable(error.description ? `${error.description} (${error.condition}).` : `${error.condition}.`);
  return Object.hasOwn(FIXES, error.condition) ? `${words} ${FIXES[error.condition]}` : words;
}

export function connectionClosedError(peer: string, error: ErrorCondition | undefined): AmqpError {
  const message = `${peer} closed the connection: ${explain(error)}`;
  if (error?.condition === 'amqp:connection:redirect') return new ConnectionRedirectError(message, error);
  if (error?.condition === 'amqp:unauthorized-access') return new AuthenticationError(message, error);
  return new ConnectionClosedError(message, error);
}

export function linkEndedError(label: string, { scope, by, error }: Ending, wasOpen: boolean): LinkError {
  const verb = by === 'local' ? 'broke the rules of' : wasOpen ? 'ended' : 'refused';
  const message = `The broker ${verb} the link ${label}: ${explain(error)}`;
  if (error?.condition === 'amqp:link:redirect') return new LinkRedirectError(message, error);
  return scope === 'session' ? new SessionError(message, error) : new LinkError(message, error);
}

export function asAmqpError(error: unknown, describe: (reason: unknown) => string): AmqpError {
  return error instanceof AmqpError ? error : new AmqpError(describe(error), { cause: error });
}

/** Makes the error of a wait that has run out of time. `what` completes "waiting for". */
export function waitingFor(what: string, cause?: () => unknown): (timeout: number) => TimeoutError {
  return (timeout) => new TimeoutError(`Timed out after ${timeout} ms waiting for ${what}`, { cause: cause?.() });
}
