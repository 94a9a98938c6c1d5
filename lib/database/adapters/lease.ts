import { AsyncContext } from '../../timing/async-context.js';
import { onMicrotask } from '../../timing/clock.js';
import { deferred, ignore } from '../../timing/waiting.js';
import { failedUnawaited, hasRolledBack, isConflict, ranTooLate } from '../errors.js';

const STATEMENT_METHODS = new Set<PropertyKey>([
  ...['query', 'execute', 'prepare', 'exec', 'sql'],
  ...['beginTransaction', 'commit', 'rollback'],
  ...['startTransaction', 'commitTransaction', 'rollbackTransaction'],
]);
/** The adapter gives the connection back, after the commit. */
const RELEASE_METHODS = new Set<PropertyKey>(['release', Symbol.dispose, Symbol.asyncDispose]);

type Callback = (...args: unknown[]) => void;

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
  const guard = <Target extends object>(target: Target, hasPromises = true): Target =>
    new Proxy(target, { get: (_, name) => memberOf(target, name, hasPromises) });

  function memberOf(target: object, name: PropertyKey, hasPromises: boolean): unknown {
    const member: unknown = Reflect.get(target, name);
    // Under a connection of mysql2/promise lies one with callbacks, which is the only way to stream rows.
    if (name === 'connection' && 'promise' in Object(member)) return guard(member as object, false);
    if (typeof member !== 'function' || name === 'constructor') return member;
    if (RELEASE_METHODS.has(name)) return ignore;
    if (name === 'promise') return member.bind(guard(target, false));
    if (!STATEMENT_METHODS.has(name)) return member.bind(target);
    return (...args: unknown[]): unknown => {
      if (hasEnded) return refuse(args, hasPromises);
      // A prepared statement of mysql2 has its own way to the connection.
      const lendResult = (result: unknown): unknown =>
        name === 'prepare' && result ? guard(result, hasPromises) : result;
      const callback = args.at(-1);
      if (typeof callback === 'function') {
        const [context, answered] = [new AsyncContext(), deferred()];
        // The driver calls it in the context of its socket, where an emit would be no part of the transaction.
        const answer = (error: unknown, result: unknown, ...rest: unknown[]): void => {
          if (error) answered.reject(error);
          else answered.resolve();
          context.runInAsyncScope(callback as Callback, undefined, error, lendResult(result), ...rest);
        };
        const query: unknown = Reflect.apply(member, target, args.with(-1, answer));
        watch?.(answered.promise).catch(ignore);
        return query;
      }
      const answer = Reflect.apply(member, target, args) as Promise<unknown>;
      if (!hasPromises) return answer;
      if (name === 'prepare') return answer.then(lendResult);
      return watch ? watch(answer) : answer;
    };
  }

  try {
    return await work(guard(connection));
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

function refuse(args: unknown[], hasPromises: boolean): Promise<never> | undefined {
  const error = ranTooLate();
  const callback = args.at(-1);
  if (typeof callback === 'function') return void onMicrotask(() => void Reflect.apply(callback, undefined, [error]));
  // For a cursor or a stream a driver gives no promise, so nobody would handle the rejection of one.
  if (!hasPromises || 'submit' in Object(args[0])) throw error;
  return Promise.reject(error);
}

/** How a driver ends its hold on a connection. */
export interface Holding {
  rollBack(): Promise<unknown>;
  /** Makes the connection as the pool gave it. */
  reset?(): Promise<unknown>;
  /** Ends a running statement on a server that would go on with it after `destroy`. */
  cancel?(): void;
  release(): void;
  destroy(): void;
}

/** Runs a transaction's steps and its commit, and rolls back if they fail. Only a connection that is known to be clean is used again. */
export async function hold<Result>(
  holding: Holding,
  signal: AbortSignal,
  steps: () => Promise<Result>,
  commit: (result: Result) => Promise<unknown>,
): Promise<Result> {
  if (signal.aborted) holding.release();
  signal.throwIfAborted();
  let isDestroyed = false;
  let isCommitting = false;
  const destroy = (): void => {
    if (isDestroyed) return;
    isDestroyed = true;
    // A commit that is cancelled while it waits for a standby takes effect without it, and would pass for a safe one.
    if (!isCommitting) holding.cancel?.();
    holding.destroy();
  };
  signal.addEventListener('abort', destroy);
  try {
    const result = await steps();
    isCommitting = true;
    await commit(result);
    return result;
  } catch (error) {
    if (!isDestroyed) await holding.rollBack().catch(destroy);
    throw error;
  } finally {
    if (!isDestroyed && holding.reset) await holding.reset().catch(destroy);
    signal.removeEventListener('abort', destroy);
    if (!isDestroyed) holding.release();
  }
}
