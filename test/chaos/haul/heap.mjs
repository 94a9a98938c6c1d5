import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

setFlagsFromString('--expose-gc');
const collectGarbage = runInNewContext('gc');

/** Compiled code and slabs that happen to be in use account for this much, in MiB. */
const TOLERANCE = 4;

/** The heap and the buffers of this process after a collection, in MiB. */
export function measureHeap() {
  // Buffers are counted as freed only by the collection after theirs.
  collectGarbage();
  collectGarbage();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return (heapUsed + arrayBuffers) / 2 ** 20;
}

/** Compares the second quarter of a run with the last. The lowest sample of each has the fewest messages in flight. */
export function trendOf(samples) {
  const quarter = Math.ceil(samples.length / 4);
  const [early, late] = [samples.slice(quarter, 2 * quarter), samples.slice(-quarter)].map((part) => Math.min(...part));
  const rounded = (size) => Number(size.toFixed(1));
  return { 'second quarter, MiB': rounded(early), 'last quarter, MiB': rounded(late), level: late - early < TOLERANCE };
}
