import { AsyncLocalStorage } from 'node:async_hooks';
import type { TransactionScope } from './transaction-scope.js';

const KEY = Symbol.for('nestjs-amqp10.currentTransaction');
type Storage = AsyncLocalStorage<TransactionScope | undefined>;

// One for both copies of the package. It costs nothing until the first transaction runs in it.
const storage = ((globalThis as { [KEY]?: Storage })[KEY] ??= new AsyncLocalStorage());

export function currentTransaction(): TransactionScope | undefined {
  return storage.getStore();
}

export function insideTransaction<Result>(scope: TransactionScope, work: () => Result): Result {
  return storage.run(scope, work);
}

export function outsideTransaction<Result>(work: () => Result): Result {
  return storage.getStore() === undefined ? work() : storage.run(undefined, work);
}
