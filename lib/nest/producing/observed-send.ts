import { types } from 'node:util';
import type { SendObserver } from '../../client/internal.js';
import { reasonOf } from '../../codec/printable.js';
import type { AmqpOperation } from '../amqp.instrumentation.js';
import type { AmqpRuntime } from '../amqp.runtime.js';

/** Tells the runtime's instrumentation of a send, and returns the observer to send it with. Its failures are only logged. */
export function observed(
  { options, current, reporter, server }: AmqpRuntime,
  operation: Omit<AmqpOperation, 'dialect'>,
  observer: SendObserver,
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
  let end = harmlessly(() =>
    options.instrumentation!.onSend({ ...operation, server, dialect: current?.latestDialect }),
  );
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
