import { types } from 'node:util';
import type { SendObserver } from '../../client/internal.js';
import type { Message } from '../../codec/message.js';
import { reasonOf } from '../../codec/printable.js';
import { mergeEntries } from '../../codec/typing.js';
import type { AmqpOperation } from '../amqp.instrumentation.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import { MAP_SECTIONS } from '../packets.js';

/** A map can be the caller's or that of the message defaults, and what is written into it would go with later messages. */
function ownMaps(message: Message): void {
  for (const name of MAP_SECTIONS) {
    const entries = message[name];
    // Anything else is for the encoder to judge.
    if (Object.prototype.toString.call(entries) === '[object Object]') message[name] = mergeEntries(entries);
  }
}

/**
 * Tells the runtime's instrumentation of a send, and returns the observer to send it with. Its failures are only logged.
 * It cannot change the id that matches a reply with its request.
 */
export function observed(
  { options, current, reporter, server }: AmqpRuntime,
  operation: Omit<AmqpOperation, 'dialect'>,
  observer: SendObserver,
  kind: 'event' | 'request' | 'reply' = operation.destination === undefined ? 'reply' : 'event',
): SendObserver {
  const onFailure = (failure: unknown): void =>
    reporter.write('error', `The instrumentation of a send failed: ${reasonOf(failure)}`, failure);
  const harmlessly = <Result>(call: () => Result): Result | undefined => {
    try {
      const result = call();
      if (!types.isPromise(result)) return result;
      result.catch(onFailure);
    } catch (failure) {
      onFailure(failure);
    }
    return undefined;
  };
  const { message } = operation;
  const { messageId, correlationId } = message;
  harmlessly(() => ownMaps(message));
  let end = harmlessly(() =>
    options.instrumentation!.onSend({ ...operation, server, dialect: current?.latestDialect }),
  );
  if (kind !== 'event') message.correlationId = correlationId;
  if (kind === 'request' && correlationId === undefined) message.messageId = messageId;
  // A request that is sent again after a cut has a second result.
  const endOnce = (...error: [error?: unknown]): void => {
    harmlessly(() => end?.(...error));
    end = undefined;
  };
  return {
    resolve() {
      endOnce();
      observer.resolve();
    },
    reject(error, encoded) {
      endOnce(error);
      observer.reject(error, encoded);
    },
  };
}
