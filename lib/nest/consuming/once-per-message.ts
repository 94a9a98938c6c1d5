import { setMaxListeners } from 'node:events';
import { isDatabaseError, type DatabaseError } from '../../database/errors.js';
import type { Effects, Handled } from '../../database/message-store.js';
import type { RowId } from '../../database/table/row-id.js';
import { turns } from '../../timing/turns.js';
import { ignore } from '../../timing/waiting.js';
import { DatabaseScope } from '../transactions/database-scope.js';
import type { Invocation } from './invocation.js';
import type { Job } from './job.js';
import type { Wrapper } from './wrappers.js';

/** After this many cuts and conflicts during its handler, a message is taken to be their cause, and they spend attempts. */
const MAX_FREE_FAULTS = 100;
/** The same for answers that do not come, as behind a cursor that the handler has left open. Each takes a whole `timeout`. */
const MAX_FREE_TIMEOUTS = 5;

const faultsDuringHandler = new WeakMap<Job, number>();
const timeoutsDuringHandler = new WeakMap<Job, number>();
const lockWaits = new WeakMap<Job, number>();
/** Unanswered commits of messages that are not to run again for free. They fail once their row is known to be missing. */
const doubts = new WeakMap<Job, DatabaseError>();

/** The mode `database`: runs the handler for the messages that have no row, and sends what their rows hold. */
export const oncePerMessage: Wrapper = async (invocation, next) => {
  const { link, job, batch = [job], handler, signal } = invocation;
  let handled: Handled;
  let ran: readonly Job[] = [];

  const work = async (transaction: unknown, fresh: ReadonlySet<RowId>): Promise<Effects> => {
    if (doubts.has(job)) throw doubts.get(job)!;
    // A batch may hold one message twice.
    const unseen = new Set(fresh);
    ran = batch.filter(({ rowId }) => unseen.delete(rowId!));
    const scope = new DatabaseScope(link.runtime, transaction);
    await scope.run(async () => {
      await turns.wait();
      rollback.throwIfAborted();
      invocation.enterDatabase(transaction, ran);
      await next();
      if (invocation.failed) throw invocation.error;
      await scope.whenNestedHaveEnded();
      for (const each of batch) each.commit();
    });
    return { outputs: scope.takeOutputs(), replies: invocation.reply?.toStored() };
  };

  const rollback = rollbackSignalOf(invocation);
  try {
    const store = await link.runtime.database!.open();
    const options = { signal: rollback, timeout: handler.consumer.timeout, lockWaits: lockWaits.get(job) ?? 0 };
    handled = await store.handleOnce(
      batch.map(({ rowId }) => rowId!),
      work,
      options,
    );
    if (handled.storedReplies) invocation.reply?.repeat(handled.storedReplies);
  } catch (error) {
    return fail(invocation, error, rollback);
  }
  if (ran.length < batch.length) job.counts.duplicates = (job.counts.duplicates ?? 0) + batch.length - ran.length;
  for (const each of batch) each.commit();
  setMaxListeners(0, signal);
  // The signal fires only when the link has ended. The message then comes again, and goes on from its row.
  await handled.deliver({ inOrder: job.key !== undefined, signal }).catch(ignore);
};

/** A handler whose link is lost may go on and commit, as long as it keeps its place. One that has not begun need not. */
function rollbackSignalOf(invocation: Invocation): AbortSignal {
  const controller = new AbortController();
  const { signal } = invocation;
  const onAbort = (): void => {
    if (invocation.state === 'new' || invocation.state === 'timed-out') controller.abort(signal.reason);
  };
  invocation.onAbandoned = () => controller.abort(signal.reason);
  if (signal.aborted) onAbort();
  else signal.addEventListener('abort', onAbort);
  return controller.signal;
}

function fail(invocation: Invocation, error: unknown, rollback: AbortSignal): void {
  const { link, job, state } = invocation;
  const isFault = isDatabaseError(error);
  if (isFault && error === doubts.get(job)) {
    doubts.delete(job);
    return invocation.failWith(error);
  }
  if (state === 'new' && isFault && error.isOverdue) countUp(lockWaits, job);
  if (state === 'new' && (isFault || rollback.aborted)) return invocation.failToBegin(error);
  // It could neither begin nor emit. Its writes are rolled back, so even a handler without retries may run again.
  if (link.runtime.isClosed && (state === 'new' || !job.delivery.isStreamed)) return invocation.failToBegin(error);
  if (!isFault || state === 'timed-out') return invocation.failWith(error);
  const isItsOwn = error.isOverdue
    ? countUp(timeoutsDuringHandler, job) > MAX_FREE_TIMEOUTS
    : countUp(faultsDuringHandler, job) > MAX_FREE_FAULTS;
  // A streamed body has been read, and is had again only by another delivery.
  if (isItsOwn || job.delivery.isStreamed) {
    if (error.fault !== 'unanswered') return invocation.failWith(error);
    doubts.set(job, error);
  }
  invocation.failToBegin(error);
}

function countUp(counts: WeakMap<Job, number>, job: Job): number {
  const count = (counts.get(job) ?? 0) + 1;
  counts.set(job, count);
  return count;
}
