import { addressKey } from '../../client/internal.js';
import type { StoredOutput } from '../table/stored-outputs.js';
import type { Outlet } from './outlet.js';
import { isWorse, sendFailureOf } from './send-failures.js';

interface Unsent {
  output: StoredOutput;
  error: unknown;
}

async function trySending(outlet: Outlet, output: StoredOutput): Promise<Unsent[]> {
  try {
    await outlet.send(output);
    return [];
  } catch (error) {
    return [{ output, error }];
  }
}

/** Gives the outputs that the broker has not taken, in their order. */
export function sendAtOnce(outlet: Outlet, outputs: readonly StoredOutput[]): Promise<Unsent[]> {
  if (outputs.length === 1) return trySending(outlet, outputs[0]);
  return Promise.all(outputs.map((output) => trySending(outlet, output))).then((results) => results.flat());
}

/** The same, one after another for each address: a queue that is full may refuse one output and take the next. */
export async function sendInTurn(outlet: Outlet, outputs: readonly StoredOutput[]): Promise<Unsent[]> {
  const latest = new Map<string, Promise<Unsent[]>>();
  const results = outputs.map((output) => {
    const key = addressKey(output.address);
    const result = Promise.resolve(latest.get(key) ?? []).then(([before]) => {
      const mustWait = before && !isWorse(sendFailureOf(before.error), 'full');
      return mustWait ? [{ output, error: before.error }] : trySending(outlet, output);
    });
    latest.set(key, result);
    return result;
  });
  return (await Promise.all(results)).flat();
}
