import { TransactionError } from '../../client/index.js';
import { onMicrotask } from '../../timing/clock.js';
import { ignore } from '../../timing/waiting.js';

const STATEMENT_METHODS = new Set<PropertyKey>([
  ...['query', 'execute', 'prepare', 'exec', 'sql'],
  ...['startTransaction', 'commitTransaction', 'rollbackTransaction'],
]);

/**
 * Runs `work` with a pooled connection that stops taking statements when the work ends. One that came later, from a
 * handler that timed out or left a promise behind, would commit by itself or land in another message's transaction.
 */
export async function lend<Connection extends object, Result>(
  connection: Connection,
  work: (connection: Connection) => Promise<Result>,
): Promise<Result> {
  let hasEnded = false;
  const lent = new Proxy(connection, {
    get(target, name): unknown {
      const member: unknown = Reflect.get(target, name);
      if (typeof member !== 'function' || name === 'constructor') return member;
      // The adapter gives the connection back, after the commit.
      if (name === 'release') return ignore;
      return (...args: unknown[]): unknown =>
        hasEnded && STATEMENT_METHODS.has(name) ? refuse(args.at(-1)) : Reflect.apply(member, target, args);
    },
  });
  try {
    return await work(lent);
  } finally {
    hasEnded = true;
  }
}

function refuse(callback: unknown): Promise<never> | undefined {
  const error = new TransactionError('A statement was run after its database transaction had ended. Await it sooner');
  if (typeof callback !== 'function') return Promise.reject(error);
  return void onMicrotask(() => void Reflect.apply(callback, undefined, [error]));
}

/** How a driver ends its hold on a connection. */
export interface Holding {
  rollBack(): Promise<unknown>;
  /** Makes the connection as the pool gave it. */
  reset?(): Promise<unknown>;
  release(): void;
  destroy(): void;
}

/** Runs a transaction's steps, and rolls back if they fail. Only a connection that is known to be clean is used again. */
export async function hold<Result>(
  holding: Holding,
  signal: AbortSignal,
  steps: () => Promise<Result>,
): Promise<Result> {
  if (signal.aborted) holding.release();
  signal.throwIfAborted();
  let isDestroyed = false;
  const destroy = (): void => {
    if (!isDestroyed) holding.destroy();
    isDestroyed = true;
  };
  signal.addEventListener('abort', destroy);
  try {
    return await steps();
  } catch (error) {
    if (!isDestroyed) await holding.rollBack().catch(destroy);
    throw error;
  } finally {
    if (!isDestroyed && holding.reset) await holding.reset().catch(destroy);
    signal.removeEventListener('abort', destroy);
    if (!isDestroyed) holding.release();
  }
}
