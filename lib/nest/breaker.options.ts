import { callback, either, flag, integer, shape, type Rules } from '../client/internal.js';
import { MAX_DELAY } from '../timing/clock.js';

/** When a pattern stops because its messages fail, and how it finds out that it can go on. */
export interface BreakerOptions {
  /** How many different messages have to fail in a row. Default: 5. */
  failures?: number;
  /** Milliseconds before the first probe, doubled after each that fails. Default: 1,000. */
  wait?: number;
  /** The longest wait. Default: 30,000, or `wait` if that is longer. */
  maxWait?: number;
  /** Chooses the errors that count. Default: all but validation failures and those with a chosen outcome. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- so that `(error) => error.code` needs no annotation
  when?: (error: any) => boolean;
}

/** `half-open` means that the wait is over, and one message is let through as a probe. */
export type BreakerState = 'closed' | 'open' | 'half-open';

/** A change of a pattern's breaker. */
export interface AmqpBreakerEvent {
  /** The name of the connection. */
  connection: string;
  pattern: string;
  state: BreakerState;
  /** For `open`: the failure that opened it, or that of the probe. */
  error?: unknown;
  /** For `open`: milliseconds until the next probe. */
  retryIn?: number;
}

const wait = integer(1, MAX_DELAY);
const RULES: Rules<BreakerOptions> = { failures: integer(1), wait, maxWait: wait, when: callback };
export const breakerRule = either(flag, shape(RULES));
