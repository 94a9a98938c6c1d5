import { AsyncResource } from 'node:async_hooks';

/** The async context of the place where it is made, to run code in later. */
export class AsyncContext extends AsyncResource {
  constructor() {
    super('nestjs-amqp10');
  }

  /** Tells tools that look for open handles, such as Jest's, that this keeps no process alive. */
  hasRef(): boolean {
    return false;
  }
}

/** The context in which the package was loaded, which is no request's. */
const root = new AsyncContext();
const createContext = (): AsyncContext => new AsyncContext();

/** A context that holds nothing. Each is new, so that what one user enters into it with `enterWith` reaches no other. */
export function cleanContext(): AsyncContext {
  return root.runInAsyncScope(createContext);
}

export function inCleanContext<Result>(work: () => Result): Result {
  return cleanContext().runInAsyncScope(work);
}

/** Makes a callback run in the present context, whoever calls it. */
export function inPresentContext<Value>(callback: (value: Value) => void): (value: Value) => void {
  const context = new AsyncContext();
  return (value) => context.runInAsyncScope(callback, undefined, value);
}
