// All of the package's time comes from here. Its timers belong to no async context, and they are Node's own, which an
// application's fake timers leave alone.
import { performance } from 'node:perf_hooks';
import timers from 'node:timers';
import { inCleanContext } from './async-context.js';

/** Sinon's fakes replace those of node:timers too, maybe before this file is loaded. Their clock keeps the originals. */
function nodesOwn<Name extends 'setTimeout' | 'clearTimeout' | 'setImmediate'>(name: Name): (typeof timers)[Name] {
  const { clock } = timers[name] as { clock?: Record<string, (typeof timers)[Name]> };
  return clock?.[`_${name}`] ?? timers[name];
}

const setTimeout = nodesOwn('setTimeout');
const clearTimeout = nodesOwn('clearTimeout');
const setImmediate = nodesOwn('setImmediate');
const resolved = Promise.resolve();
// Fake timers that were installed before this file was loaded have replaced nextTick, and marked it.
const nextTick: (callback: () => void) => void =
  // eslint-disable-next-line @typescript-eslint/unbound-method -- it is only looked at
  'clock' in process.nextTick ? setImmediate : process.nextTick.bind(process);

/** The longest delay that a timer takes. */
export const MAX_DELAY = 0x7fffffff;

export type Timer = NodeJS.Timeout;

/** Milliseconds on a clock that never goes back. */
export const now: () => number = performance.now.bind(performance);

/** Starts a timer that keeps the process alive, unless it is `unref`ed. */
export function startTimer(delay: number, action: () => void): Timer {
  return inCleanContext(() => setTimeout(action, Math.min(delay, MAX_DELAY)));
}

export function stopTimer(timer: Timer | undefined): void {
  clearTimeout(timer);
}

/** Repeats an action, without keeping the process alive. Returns how to stop. */
export function repeatEvery(interval: number, action: () => void): () => void {
  const timer = startTimer(interval, () => {
    timer.refresh();
    action();
  }).unref();
  return () => clearTimeout(timer);
}

/** Like `repeatEvery` for work that takes time and never rejects: each interval begins when the last run has ended. */
export function repeatAfter(interval: number, work: () => Promise<void>): () => void {
  let timer: Timer | undefined;
  let isStopped = false;
  const wait = (): void => {
    if (!isStopped) timer = startTimer(interval, () => void work().then(wait)).unref();
  };
  wait();
  return () => {
    isStopped = true;
    clearTimeout(timer);
  };
}

/** Runs an action once the event loop has looked at its sockets. */
export function onNextTurn(action: () => void): void {
  inCleanContext(() => setImmediate(action));
}

/** Runs an action as a promise job, in the present context. */
export function onMicrotask(action: () => void): void {
  void resolved.then(action);
}

/** Runs an action once no promise job is left, and before the event loop goes on. */
export function afterMicrotasks(action: () => void): void {
  void resolved.then(() => nextTick(action));
}
