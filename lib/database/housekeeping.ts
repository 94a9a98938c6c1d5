import { backoff } from '../client/internal.js';
import { now } from '../timing/clock.js';
import { sleep } from '../timing/waiting.js';
import type { MessageTable } from './table/message-table.js';
import type { Transactor } from './transactor.js';

const PRUNE_BATCH = 500;
/** While old rows are left, pruning rests this many times as long as it works. */
const PRUNE_REST = 9;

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

/** Deletes old rows in small batches: a large delete would hold its locks against the handlers. */
export function pruning(transactor: Transactor, table: MessageTable, retention: number): Round {
  return async (signal) => {
    const start = now();
    const count = await transactor.run(({ query }) => table.prune(query, retention, PRUNE_BATCH), { signal });
    if (count === PRUNE_BATCH) return Math.min((now() - start) * PRUNE_REST, 1000);
    return Math.min(Math.max(retention / 10, 1000), 60_000);
  };
}
