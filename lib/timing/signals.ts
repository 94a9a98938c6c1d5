type Listener = () => void;

const listenersBySignal = new WeakMap<AbortSignal, Set<Listener>>();

function callListeners(this: AbortSignal): void {
  for (const listener of [...listenersBySignal.get(this)!]) listener();
}

/**
 * Calls the listener when the signal fires, and returns how to stop. All waits on a signal share one listener of its
 * own, because it searches all that it has for each that is added, and warns of more than ten.
 */
export function onAbort(signal: AbortSignal, listener: Listener): () => void {
  const listeners = listenersBySignal.get(signal) ?? new Set();
  if (listeners.size === 0) {
    listenersBySignal.set(signal, listeners);
    signal.addEventListener('abort', callListeners);
  }
  listeners.add(listener);
  return () => {
    if (listeners.delete(listener) && listeners.size === 0) signal.removeEventListener('abort', callListeners);
  };
}
