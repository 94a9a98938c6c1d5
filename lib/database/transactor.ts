import { TimeoutError, TransactionRolledBackError } from '../client/index.js';
import { bounded, deferred, ignore } from '../timing/waiting.js';
import type { DatabaseAdapter, IsolationLevel } from './adapter.js';
import { DatabaseError, isAborted, isConflict, isDatabaseError, isRefusal } from './errors.js';
import type { Query, Row } from './table/family.js';
import { raw } from './table/statement.js';

/** An open transaction. */
export interface Session {
  /** The library's own object. */
  readonly transaction: unknown;
  readonly query: Query;
}

export interface RunOptions {
  isolation?: IsolationLevel;
  /** Gives the transaction up, whatever it is waiting for, unless its commit has begun. */
  signal?: AbortSignal;
  /** Instead of the usual limit for each step. */
  timeout?: number;
}

/** Runs transactions through an adapter. It bounds each step of its own, and tells a fault from a failure of the work. */
export class Transactor {
  /** Set when the family is known. No statement before that has parameters. */
  placeholder: (position: number) => string = String;

  constructor(
    private readonly adapter: DatabaseAdapter,
    private readonly timeout: number,
  ) {}

  /** Throws DatabaseError, the signal's reason, a refusal of the commit, or what `work` threw. */
  async run<Result>(work: (session: Session) => Promise<Result>, options: RunOptions = {}): Promise<Result> {
    const { signal, isolation, timeout = this.timeout } = options;
    signal?.throwIfAborted();
    const abandoned = new AbortController();
    const begun = deferred<unknown>();
    const ending = deferred();
    const step = <Value>(promise: Promise<Value>, what: string, stop?: AbortSignal): Promise<Value> =>
      bounded(promise, { timeout, signal: stop }, () => {
        const error = new TimeoutError(`Timed out after ${timeout} ms waiting for ${what}`);
        abandoned.abort(error);
        return error;
      });
    // The work runs here rather than in the library's callback, so it keeps its async context and can be left behind.
    const ended = (async () =>
      this.adapter.transaction(
        (transaction) => {
          begun.resolve(transaction);
          return ending.promise;
        },
        { isolation, signal: abandoned.signal },
      ))();
    ended.then(() => begun.reject(new Error("The adapter's transaction() did not run its work")), begun.reject);

    let session: Session | undefined;
    let result: Result;
    try {
      const transaction = await step(begun.promise, 'a connection. The pool may be exhausted', signal);
      const query: Query = async (statement) => {
        abandoned.signal.throwIfAborted();
        const answer = this.adapter.query(transaction, statement.toText(this.placeholder), [...statement.parameters]);
        const rows = await step(Promise.resolve(answer), 'the answer to a statement');
        return Array.isArray(rows) ? (rows as Row[]) : [];
      };
      session = { transaction, query };
      result = await bounded(work(session), { signal }, ignore);
    } catch (error) {
      const isStopped = signal?.aborted === true && error === signal.reason;
      if (isStopped) abandoned.abort(error);
      const fault = isStopped ? undefined : await faultBehind(error, session);
      // The library gets an error of ours, as the work may have thrown something that cannot even be looked at.
      ending.reject(new TransactionRolledBackError('The work of the transaction has failed'));
      if (!abandoned.signal.aborted) await step(ended, 'a rollback').catch(ignore);
      throw fault ?? error;
    }

    ending.resolve();
    await step(ended, 'a commit').catch((error: unknown) => {
      if (isConflict(error)) throw new DatabaseError('conflict', error);
      throw isRefusal(error) || error instanceof TransactionRolledBackError
        ? error
        : new DatabaseError('unanswered', error);
    });
    return result;
  }
}

/** The code of an error cannot tell whose connection was lost: the work may have called another service. A probe can. */
async function faultBehind(error: unknown, session: Session | undefined): Promise<DatabaseError | undefined> {
  if (!session) return new DatabaseError('unavailable', error);
  if (isDatabaseError(error)) return error;
  if (isConflict(error)) return new DatabaseError('conflict', error);
  try {
    await session.query(raw('SELECT 1 AS alive'));
  } catch (answer) {
    if (!isAborted(answer)) return new DatabaseError('disconnected', error);
  }
  return undefined;
}
