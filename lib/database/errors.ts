import { SendError, TransactionError, TransactionRolledBackError } from '../client/index.js';
import { registerErrors } from '../codec/errors.js';
import { reasonOf, tryReading } from '../codec/printable.js';

/**
 * `unavailable`: the work has not run. `disconnected`: the connection was lost while it ran. `conflict`: a deadlock or
 * a serialization failure. `unanswered`: the commit may or may not have taken effect.
 */
export type DatabaseFault = 'unavailable' | 'disconnected' | 'conflict' | 'unanswered';

const DESCRIPTIONS: Record<DatabaseFault, string> = {
  unavailable: 'A database transaction could not be begun',
  disconnected: 'The connection to the database was lost during a transaction',
  conflict: 'A database transaction was in conflict with another',
  unanswered: 'The database did not confirm a commit',
};

/** A database transaction failed for a reason that is not the work's fault, so another try may succeed. */
export class DatabaseError extends TransactionError {
  /** @internal Whether a statement or the commit has used up its time. The transactor writes it. */
  isOverdue = false;

  constructor(
    readonly fault: DatabaseFault,
    cause: unknown,
  ) {
    super(`${DESCRIPTIONS[fault]}: ${driverReasonOf(cause)}`, { cause });
  }
}

/** The broker does not take a committed message. Its row keeps it, and is tried again only rarely. */
export class RowSetAsideError extends SendError {}

registerErrors({ DatabaseError, RowSetAsideError });

export const isDatabaseError = (error: unknown): error is DatabaseError => error instanceof DatabaseError;

/** Where the libraries keep the driver's error. */
const WRAPPERS = ['cause', 'driverError', 'meta', 'driverAdapterError'];
const MAX_WRAPPERS = 8;

/** PostgreSQL's serialization failure and deadlock; MySQL's deadlock, lock timeout and changed row; Prisma's for all. */
const CONFLICTS = new Set(['40001', '40P01', '1213', '1205', '1020', 'P2034']);
/** Those of MySQL's conflicts that end the transaction, and not only the statement. */
const ROLLBACKS = new Set(['1213', '1020']);
const ABORTED = '25P02';
const UNPREPARED = '26000';
/** The SQLSTATE classes of bad data, constraints and raised exceptions, and Prisma's codes for constraints. */
const REFUSAL = /^(2[23]|P0)[\dA-Z]{3}$|^P20(0\d|1[1-4])$/;
/** The SQLSTATE classes of connections, resources, operators and the system. A trigger may raise any other. */
const SERVER_TROUBLE = /^(08|5[378]|XX)/;

/** An error and those that it wraps, from the outside in. */
function layersOf(error: unknown): Record<string, unknown>[] {
  const layers = [Object(error) as Record<string, unknown>];
  for (let index = 0; index < layers.length && layers.length < MAX_WRAPPERS; index++) {
    for (const name of WRAPPERS) {
      const inner = fieldOf(layers[index], name);
      if (typeof inner === 'object' && inner !== null) layers.push(inner as Record<string, unknown>);
    }
  }
  return layers;
}

/** A handler may throw anything, such as an object whose getters throw. */
const fieldOf = (layer: Record<string, unknown>, name: string): unknown => tryReading(() => layer[name]);

/** A number counts only where a driver of MySQL puts it: an application's own error may have any as its `code`. */
function codesOf(error: unknown): string[] {
  return layersOf(error).flatMap((layer) => {
    const [code, sqlState, errno, originalCode] = ['code', 'sqlState', 'errno', 'originalCode'].map((name) =>
      fieldOf(layer, name),
    );
    const isState = typeof code === 'string' && code.length === 5;
    const number = typeof sqlState === 'string' && typeof errno === 'number' && String(errno);
    return [isState && code, sqlState, number, originalCode].filter((each) => typeof each === 'string');
  });
}

export const isConflict = (error: unknown): boolean => codesOf(error).some((code) => CONFLICTS.has(code));

/** Whether MySQL has rolled the transaction back. */
export const hasRolledBack = (error: unknown): boolean => codesOf(error).some((code) => ROLLBACKS.has(code));

/** Whether PostgreSQL ignores statements because an earlier one has failed. */
export const isAborted = (error: unknown): boolean => codesOf(error).includes(ABORTED);

/** Whether PostgreSQL does not know a prepared statement. */
export const isUnprepared = (error: unknown): boolean => codesOf(error).includes(UNPREPARED);

/** PostgreSQL quotes it in the error of a completion that is not in the transaction of its claim. */
export const ENDED_EARLY = 'the transaction ended before its work did';

export const endedEarly = (): TransactionError =>
  new TransactionError(
    'The database transaction ended before its work did. Do not commit or roll back in it, and do not catch a deadlock',
  );

export const ranTooLate = (): TransactionError =>
  new TransactionError('A statement was run after its database transaction had ended. Await it sooner');

export const failedUnawaited = (options?: ErrorOptions): TransactionError =>
  new TransactionRolledBackError('A statement that nobody awaited has failed, so nothing was committed', options);

/** What the work did wrong, if that is why its rows could not be completed. */
export function misuseBehind(error: unknown): TransactionError | undefined {
  if (driverReasonOf(error).includes(ENDED_EARLY)) return endedEarly();
  if (!isAborted(error)) return undefined;
  return new TransactionError(
    'A statement failed and its error was caught, so the database rolls the whole transaction back. Let the error through, or put a savepoint around the statement',
  );
}

/** Whether the database answered, and said no: for a commit, that is a deferred constraint or trigger. */
export const isRefusal = (error: unknown): boolean =>
  codesOf(error).some((code) => REFUSAL.test(code)) ||
  (layersOf(error).some((layer) => fieldOf(layer, 'severity') === 'ERROR') &&
    !codesOf(error).some((code) => SERVER_TROUBLE.test(code)));

/** The driver's own words. Those of a library around it may quote the statement's parameters, and so a payload. */
export function driverReasonOf(error: unknown): string {
  return reasonOf(layersOf(error).findLast((layer) => fieldOf(layer, 'message')) ?? error);
}
