import type { SendObserver } from '../../client/internal.js';
import type { AmqpOperation } from '../amqp.instrumentation.js';
import type { AmqpRuntime } from '../amqp.runtime.js';

/** Tells the runtime's instrumentation of a send, and returns the observer to send it with. */
export function observed(
  { options, current }: AmqpRuntime,
  operation: Omit<AmqpOperation, 'dialect'>,
  observer: SendObserver,
): SendObserver {
  const end = options.instrumentation!.onSend({ ...operation, dialect: current?.latestDialect });
  return {
    resolve() {
      end();
      observer.resolve();
    },
    reject(error) {
      end(error);
      observer.reject(error);
    },
  };
}
