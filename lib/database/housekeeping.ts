import { backoff } from '../client/internal.js';
import { now } from '../timing/clock.js';
import { sleep } from '../timing/waiting.js';
import type { Backlog, MessageTable } from './table/message-table.js';
import type { Session, Transactor } from './transactor.js';

const PRUNE_BATCH = 500;
const COUNT_INTERVAL = 1000;
/** A chore that has much to do rests this many times as long as it works. */
const REST = 9;

/** One round of a chore. It gives the wait before the next. */
export type Round = (signal: AbortSignal) => Promise<number>;

/** Runs rounds until the signal fires. It never rejects. */
export async function repeat(
  round: Round,
  signal: AbortSignal,
  onError: (error: unknown, retryIn: number) => void,
): Promise<void> {
  let failures = 0;
  while (!signal.aborted) {
    let wait: number;
    try {
      wait = await round(signal);
      failures = 0;
    } catch (error) {
      wait = backoff(++failures, 500, 4000);
      if (!signal.aborted) onError(error, wait);
    }
    await sleep(wait, signal);
  }
}

/** Counts the unsent rows. It is no part of the sweep, which must go on however slow that is. */
export function counting(transactor: Transactor, table: MessageTable, onCount: (backlog: Backlog) => void): Round {
  return async (signal) => {
    const timed = async ({ query }: Session): Promise<number> => {
      const start = now();
      onCount(await table.backlog(query));
      return now() - start;
    };
    return Math.max(COUNT_INTERVAL, (await transactor.run(timed, { signal })) * REST);
  };
}

/** Deletes old rows in small batches: a large delete would hold its locks against the handlers. */
export function pruning(transactor: Transactor, table: MessageTable, retention: number): Round {
  return async (signal) => {
    const start = now();
    const hasMore = await transactor.run(({ query }) => table.prune(query, retention, PRUNE_BATCH), { signal });
    if (hasMore) return Math.min((now() - start) * REST, 1000);
    return Math.min(Math.max(retention / 10, 1000), 60_000);
  };
}
