import { TransactionRolledBackError } from '../client/index.js';
import { deferred, ignore, type Deferred } from '../timing/waiting.js';
import type { BeginOptions, DatabaseAdapter, IsolationLevel } from './adapter.js';
import { DatabaseError, isAborted, isConflict, isDatabaseError, isRefusal, misuseBehind } from './errors.js';
import type { Begin, Pipeline, Sql } from './pipeline.js';
import { Steps } from './steps.js';
import type { Query, Row } from './table/family.js';
import { raw, type Statement } from './table/statement.js';

/** An open transaction. */
export interface Session {
  /** The library's own object. */
  readonly transaction: unknown;
  readonly query: Query;
  /** In a pipeline: keeps one statement to go with the commit, which fails if that does. */
  readonly queryAtCommit?: (statement: Statement) => void;
}

export interface RunOptions {
  isolation?: IsolationLevel;
  /** Gives the transaction up, whatever it is waiting for, unless its commit has begun. */
  signal?: AbortSignal;
  /** Instead of the usual limit for each step. */
  timeout?: number;
  /** Instead of the adapter's way. The work must run a statement before it hands the transaction on. */
  pipeline?: Pipeline;
}

/** What an adapter or a pipeline gives its work. */
interface Lent {
  transaction: unknown;
  begin?: Begin;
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
    const { signal, isolation, pipeline, timeout = this.timeout } = options;
    signal?.throwIfAborted();
    const steps = new Steps(timeout);
    const { begun, ending, ended } = this.begin(pipeline, { isolation, signal: steps.abandoned });
    let session: Session | undefined;
    let last: Sql | undefined;
    let result: Result;
    let leaveWork: (reason: unknown) => void = ignore;
    const stop = (): void => {
      leaveWork(signal!.reason);
      steps.abandon(signal!.reason);
    };

    signal?.addEventListener('abort', stop);
    try {
      const lent = await steps.waitFor('a connection. The pool may be exhausted', begun);
      steps.abandoned.throwIfAborted();
      const queryAtCommit = pipeline && ((statement: Statement): void => void (last = this.toSql(statement)));
      session = { transaction: lent.transaction, query: this.queryOf(lent, steps), queryAtCommit };
      // The work runs here rather than in the library's callback, so it keeps its async context and can be left behind.
      result = await new Promise((resolve, reject) => {
        leaveWork = reject;
        work(session!).then(resolve, reject);
      });
      steps.abandoned.throwIfAborted();
      signal?.removeEventListener('abort', stop);
    } catch (error) {
      signal?.removeEventListener('abort', stop);
      const fault = signal?.aborted && error === signal.reason ? undefined : await faultBehind(error, session);
      if (fault) fault.isOverdue = session !== undefined && steps.hasTimedOut;
      // The library gets an error of ours, as the work may have thrown something that cannot even be looked at.
      ending.reject(new TransactionRolledBackError('The work of the transaction has failed'));
      if (!steps.abandoned.aborted) await steps.waitFor('a rollback', ended).catch(ignore);
      steps.close();
      throw fault ?? error;
    }

    ending.resolve(last);
    try {
      await steps.waitFor('a commit', ended);
      return result;
    } catch (error) {
      const failure = failureOfCommit(error);
      if (isDatabaseError(failure)) failure.isOverdue = steps.hasTimedOut;
      throw failure;
    } finally {
      steps.close();
    }
  }

  /** Starts a transaction that stays open until `ending` is settled. */
  private begin(
    pipeline: Pipeline | undefined,
    options: BeginOptions,
  ): { begun: Promise<Lent>; ending: Deferred<Sql | undefined>; ended: Promise<unknown> } {
    const [begun, ending] = [deferred<Lent>(), deferred<Sql | undefined>()];
    let hasBegun = false;
    const lend = (lent: Lent): Promise<Sql | undefined> => {
      hasBegun = true;
      begun.resolve(lent);
      return ending.promise;
    };
    const ended = pipeline
      ? pipeline((transaction, begin) => lend({ transaction, begin }), options)
      : (async () => this.adapter.transaction((transaction) => lend({ transaction }), options))();
    ended.then(
      () => hasBegun || begun.reject(new Error("The adapter's transaction() did not run its work")),
      begun.reject,
    );
    return { begun: begun.promise, ending, ended };
  }

  private queryOf({ transaction, begin }: Lent, steps: Steps): Query {
    return async (statement) => {
      steps.abandoned.throwIfAborted();
      const sql = this.toSql(statement);
      const answer = begin ? begin(sql) : this.adapter.query(transaction, sql.text, [...sql.parameters]);
      begin = undefined;
      const rows = await steps.waitFor('the answer to a statement', Promise.resolve(answer));
      return Array.isArray(rows) ? (rows as Row[]) : [];
    };
  }

  private toSql(statement: Statement): Sql {
    return { text: statement.toText(this.placeholder), parameters: statement.parameters };
  }
}

/** Unless the database has said no, the commit may have taken effect. */
function failureOfCommit(error: unknown): unknown {
  if (isDatabaseError(error) || error instanceof TransactionRolledBackError) return error;
  if (isConflict(error)) return new DatabaseError('conflict', error);
  return misuseBehind(error) ?? (isRefusal(error) ? error : new DatabaseError('unanswered', error));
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
