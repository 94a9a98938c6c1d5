import { TransactionError } from '../../client/index.js';
import { onMicrotask } from '../../timing/clock.js';
import { ignore } from '../../timing/waiting.js';
import { failedUnawaited, hasRolledBack, isConflict } from '../errors.js';

const STATEMENT_METHODS = new Set<PropertyKey>([
  ...['query', 'execute', 'prepare', 'exec', 'sql'],
  ...['beginTransaction', 'commit', 'rollback'],
  ...['startTransaction', 'commitTransaction', 'rollbackTransaction'],
]);

/**
 * Runs `work` with a pooled connection that stops taking statements when the work ends. One that came later, from a
 * handler that timed out or left a promise behind, would commit by itself or land in another message's transaction.
 */
export async function lend<Connection extends object, Result>(
  connection: Connection,
  work: (connection: Connection) => Promise<Result>,
  watch?: (answer: Promise<unknown>) => Promise<unknown>,
): Promise<Result> {
  let hasEnded = false;
  const handler: ProxyHandler<object> = {
    get(target, name): unknown {
      const member: unknown = Reflect.get(target, name);
      if (typeof member !== 'function' || name === 'constructor') return member;
      // The adapter gives the connection back, after the commit.
      if (name === 'release') return ignore;
      if (!STATEMENT_METHODS.has(name)) return member.bind(target);
      return (...args: unknown[]): unknown => {
        if (hasEnded) return refuse(args);
        const answer = Reflect.apply(member, target, args) as Promise<object>;
        // A prepared statement of mysql2 has its own way to the connection.
        if (name === 'prepare') return answer.then((statement) => new Proxy(statement, handler));
        return watch ? watch(answer) : answer;
      };
    },
  };
  try {
    return await work(new Proxy<Connection>(connection, handler));
  } finally {
    hasEnded = true;
  }
}

/**
 * The same where COMMIT does not tell that the transaction was rolled back before it. A statement that nobody awaits may
 * do that after the transport's last one, so it waits for them all, and throws if one has.
 */
export async function lendAndWatch<Connection extends object, Result>(
  connection: Connection,
  work: (connection: Connection) => Promise<Result>,
): Promise<Result> {
  const running = new Set<Promise<void>>();
  let failure: { cause: unknown } | undefined;
  // A later answer shows that the transaction is well, but MySQL also answers after it has rolled one back.
  const onAnswer = (latest?: { cause: unknown }): void => {
    if (!failure || !hasRolledBack(failure.cause)) failure = latest;
  };
  const watch = (answer: Promise<unknown>): Promise<unknown> => {
    const noted = answer.then(
      () => onAnswer(),
      (cause: unknown) => onAnswer({ cause }),
    );
    running.add(noted);
    return answer.finally(() => running.delete(noted));
  };
  const result = await lend(connection, work, watch).finally(() => Promise.all(running));
  if (failure) throw isConflict(failure.cause) ? failure.cause : failedUnawaited(failure);
  return result;
}

function refuse(args: unknown[]): Promise<never> | undefined {
  const error = new TransactionError('A statement was run after its database transaction had ended. Await it sooner');
  const callback = args.at(-1);
  if (typeof callback === 'function') return void onMicrotask(() => void Reflect.apply(callback, undefined, [error]));
  // For a cursor or a stream pg gives no promise, so nobody would handle the rejection of one.
  if ('submit' in Object(args[0])) throw error;
  return Promise.reject(error);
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
