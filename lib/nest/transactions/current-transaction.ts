import { AsyncLocalStorage } from 'node:async_hooks';
import type { TransactionScope } from './transaction-scope.js';

const KEY = Symbol.for('nestjs-amqp10.currentTransaction');
type Storage = AsyncLocalStorage<TransactionScope | undefined>;

// One for both copies of the package. It costs nothing until the first transaction runs in it.
const storage = ((globalThis as { [KEY]?: Storage })[KEY] ??= new AsyncLocalStorage());

export function currentTransaction(): TransactionScope | undefined {
  return storage.getStore();
}

/** A query builder starts only when it is awaited, in the context of whoever awaits it. So that happens in here. */
export function insideTransaction<Result>(
  scope: TransactionScope,
  work: () => Result | PromiseLike<Result>,
): Promise<Result> {
  return storage.run(scope, () => Promise.resolve(work()));
}

export function outsideTransaction<Result>(work: () => Result): Result {
  return storage.getStore() === undefined ? work() : storage.run(undefined, work);
}
