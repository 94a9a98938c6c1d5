import type { BeginOptions } from './adapter.js';

/** A statement as a driver takes it. */
export interface Sql {
  text: string;
  parameters: readonly string[];
}

/** Sends a statement together with BEGIN, and gives its rows. */
export type Begin = (first: Sql) => Promise<unknown>;

/**
 * Runs a transaction in two round trips fewer than an adapter does. `work` must first call `begin`. The statement that it
 * gives is sent together with COMMIT, and if it fails, nothing is committed. Both may be prepared, so their texts must be few.
 */
export type Pipeline = (
  work: (transaction: unknown, begin: Begin) => Promise<Sql | undefined>,
  options: BeginOptions,
) => Promise<void>;
