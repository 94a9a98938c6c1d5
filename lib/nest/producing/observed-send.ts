import type { SendObserver } from '../../client/pending-send.js';
import type { Message } from '../../codec/message.js';
import type { AmqpRuntime } from '../amqp.runtime.js';

/** Tells the instrumentation, if there is one, of a send, and returns the observer to send it with. */
export function observed(
  runtime: AmqpRuntime,
  pattern: string,
  destination: string | undefined,
  message: Message,
  observer: SendObserver,
): SendObserver {
  const { instrumentation } = runtime.options;
  if (!instrumentation) return observer;
  const end = instrumentation.onSend({
    pattern,
    destination,
    dialect: runtime.current?.keeper.latest?.dialect.name,
    message,
  });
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
