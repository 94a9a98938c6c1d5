import { MAX_DELAY, now, startTimer, stopTimer } from './clock.js';
import { onAbort } from './signals.js';

/** Bounds a wait. */
export interface WaitOptions {
  /** Milliseconds. Default: the connection's option for this kind of wait. */
  timeout?: number;
  /** Ends the wait with the signal's reason. */
  signal?: AbortSignal;
}

/** The caller's timeout, or the default. NaN, as from a setting that is missing, would be no limit at all. */
export function timeoutOr(timeout: number | undefined, fallback: number): number {
  return Number.isNaN(timeout) ? fallback : (timeout ?? fallback);
}

export const ignore = (): void => {};

export interface Deferred<Value> {
  promise: Promise<Value>;
  resolve(this: void, value: Value): void;
  reject(this: void, error: unknown): void;
}

/** A promise with its controls. It may be rejected before anyone awaits it. */
export function deferred<Value = void>(): Deferred<Value> {
  const controls = {} as Deferred<Value>;
  controls.promise = new Promise((resolve, reject) => Object.assign(controls, { resolve, reject }));
  controls.promise.catch(ignore);
  return controls;
}

/** Settles like `work`, unless the time runs out or the signal fires first. */
export function bounded<Value>(
  work: Promise<Value>,
  { timeout = Infinity, signal }: WaitOptions,
  timeoutError: (timeout: number) => unknown,
): Promise<Value> {
  const { promise, resolve, reject } = deferred<Value>();
  const abort = (): void => reject(signal!.reason);
  const onTimeout = (): void => reject(timeoutError(timeout));
  const timer = timeout <= MAX_DELAY ? startTimer(timeout, onTimeout) : undefined;
  if (signal?.aborted) abort();
  const stopListening = signal && onAbort(signal, abort);
  work.then(resolve, reject);
  return promise.finally(() => {
    stopTimer(timer);
    stopListening?.();
  });
}

/** Waits for `work` at most so long, and says whether it finished. It never rejects. */
export function finishesWithin(work: Promise<unknown>, options: WaitOptions): Promise<boolean> {
  return bounded(work.then(ignore, ignore), options, ignore).then(
    () => true,
    () => false,
  );
}

/** Resolves after the delay, or as soon as the signal fires. */
export async function sleep(delay: number, signal: AbortSignal): Promise<void> {
  await finishesWithin(new Promise(ignore), { timeout: delay, signal });
}

/** One time limit for several waits in a row: each call gives what is left. */
export function budget(timeout: number, signal?: AbortSignal): () => WaitOptions {
  // Text, as from the environment, would be appended.
  const end = now() + Number(timeout);
  return () => ({ timeout: Math.max(0, Math.ceil(end - now())), signal });
}

/** Works on the items in their order, at most `width` at a time. Rejects with the first failure. */
export async function eachConcurrently<Item>(
  items: readonly Item[],
  width: number,
  work: (item: Item) => Promise<void>,
): Promise<void> {
  let next = 0;
  const worker = async (): Promise<void> => {
    while (next < items.length) await work(items[next++]);
  };
  await Promise.all(Array.from({ length: Math.min(width, items.length) }, worker));
}
