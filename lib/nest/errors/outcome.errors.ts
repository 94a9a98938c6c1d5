import type { ModifyOptions } from '../../client/index.js';
import { AmqpError, registerErrors, type AmqpErrorDetails } from '../../codec/errors.js';

/** Thrown by a handler to dead-letter its message at once. */
export class MessageRejected extends AmqpError {
  constructor(reason: string | AmqpErrorDetails = {}) {
    const details = typeof reason === 'string' ? { description: reason } : reason;
    super(details.description ?? 'The handler rejected the message', {
      ...details,
      condition: details.condition ?? 'amqp:precondition-failed',
    });
  }
}

/** Thrown by a handler to give its message back to the broker. */
export class MessageReleased extends AmqpError {
  constructor(message = 'The handler released the message') {
    super(message);
  }
}

/** Thrown by a handler to give its message back with a note. By default the delivery counts as failed. */
export class MessageModified extends AmqpError {
  constructor(readonly options: ModifyOptions = {}) {
    super('The handler gave the message back, modified');
  }
}

/** A handler ran past the `timeout` of its `@AmqpConsumer`. */
export class HandlerTimeoutError extends AmqpError {}

/** A pattern's breaker has opened. `cause` is the failure that made it. */
export class BreakerOpenError extends AmqpError {}

/** A request's Observable was stopped, because its replies no longer reach its caller. `cause` says why. */
export class CallerGoneError extends AmqpError {}

/** A request was accepted without being run, because its caller, who set `expireRequests`, had timed out. */
export class RequestExpiredError extends AmqpError {}

/** A pattern's messages have made no progress for `stallTimeout`, or its connection was closed. */
export class ConsumerStalledError extends AmqpError {}

/** No handler takes a message's subject. */
export class UnknownSubjectError extends AmqpError {}

/** A message for a handler in the mode `database` has no id, so it cannot be told from a duplicate. */
export class MissingMessageIdError extends AmqpError {}

/** A handler with `@ManualSettlement` has not settled its message in time. */
export class MessageNotSettledError extends AmqpError {}

registerErrors({
  MessageRejected,
  MessageReleased,
  MessageModified,
  HandlerTimeoutError,
  BreakerOpenError,
  CallerGoneError,
  RequestExpiredError,
  ConsumerStalledError,
  UnknownSubjectError,
  MissingMessageIdError,
  MessageNotSettledError,
});
