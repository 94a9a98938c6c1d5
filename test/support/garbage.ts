import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { turn } from './events.js';

setFlagsFromString('--expose-gc');
const collect = runInNewContext('gc');

/** Whether nothing keeps the target alive. */
export async function isCollected(reference: WeakRef<object>) {
  await turn();
  collect();
  return reference.deref() === undefined;
}
