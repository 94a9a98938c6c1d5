import type { AmqpError } from '../../codec/errors.js';
import { startTimer, stopTimer, type Timer } from '../../timing/clock.js';
import { backoff } from '../options/error-policy.js';

const MIN_INTERVAL = 100;
/** Below the shortest lock of Service Bus, which a clock that runs ahead makes look expired. */
const MAX_INTERVAL_WHEN_EXPIRED = 2000;

export interface Renewal {
  /** Epoch milliseconds at which the present token or lock runs out. NaN, as of an invalid date, is no expiry. */
  expiresAt: number;
  /** Renews, and returns the new expiry, or `undefined` if there is none. */
  renew(): Promise<number | undefined>;
  /** Returns whether to keep trying. */
  onFailure(error: AmqpError): boolean;
}

/** Renews something when two thirds of its time have passed, and tries again after a failure. Returns how to stop. */
export function keepRenewed(renewal: Renewal): () => void {
  let timer: Timer | undefined;
  let isStopped = false;
  let failures = 0;
  let expiredInARow = 0;
  const after = (delay: number): void => {
    if (!isStopped) timer = startTimer(Math.max(MIN_INTERVAL, delay), attempt).unref();
  };
  const beforeExpiry = (expiresAt: number | undefined): void => {
    failures = 0;
    const timeLeft = (expiresAt ?? NaN) - Date.now();
    if (Number.isNaN(timeLeft)) return;
    expiredInARow = timeLeft > 0 ? 0 : expiredInARow + 1;
    after(timeLeft > 0 ? (timeLeft * 2) / 3 : backoff(expiredInARow, MIN_INTERVAL, MAX_INTERVAL_WHEN_EXPIRED));
  };
  const attempt = (): void => {
    renewal.renew().then(beforeExpiry, (error: AmqpError) => {
      if (!isStopped && renewal.onFailure(error)) after(backoff(++failures, 500, 30_000));
    });
  };
  beforeExpiry(renewal.expiresAt);
  return () => {
    isStopped = true;
    stopTimer(timer);
  };
}
