import { types } from 'node:util';
import { reasonOf } from '../../codec/printable.js';

/** Calls a function of the application, whose failure must neither stop the connection nor end the process. */
export function callHarmlessly<Event>(listener: (event: Event) => unknown, event: Event, name: string): void {
  try {
    const result = listener(event);
    if (types.isPromise(result)) result.catch((error: unknown) => warn(name, error));
  } catch (error) {
    warn(name, error);
  }
}

function warn(name: string, error: unknown): void {
  process.emitWarning(`${name} of the AMQP connection threw: ${reasonOf(error)}`);
}
