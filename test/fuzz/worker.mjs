// Feeds one target its inputs. It has a thread of its own, so that run.mjs can cap its heap and end it if it hangs.
import { register } from 'node:module';
import { parentPort, workerData } from 'node:worker_threads';
import { Dice } from './dice.mjs';

const { name, seed, first, inputs, current, caps } = workerData;
register('./source-loader.mjs', import.meta.url);
const { generate, check, size } = await import(`./targets/${name}.mjs`);

/** The clock also counts other processes and the collector, so a slow input gets three more tries, by CPU time. */
function leastCostOf(input) {
  const costs = [1, 2, 3].map(() => {
    const before = process.cpuUsage();
    check(input);
    const { user, system } = process.cpuUsage(before);
    return (user + system) / 1000;
  });
  return Math.min(...costs);
}

// Stack traces would cost more than the parsing. The replay of one input has them.
if (inputs > 1) Error.stackTraceLimit = 0;

const tally = { accepted: 0, refused: 0, 'slowest ms': 0 };
for (let index = first; index < Math.min(first + inputs, size ?? Infinity); index++) {
  // Node frees a decompressor that has failed only on the next tick.
  if (index % 1000 === 0) await new Promise(setImmediate);
  Atomics.store(current, 0, index);
  const input = generate(new Dice(seed, index), index);
  const start = performance.now();
  tally[check(input) ? 'accepted' : 'refused']++;
  const elapsed = performance.now() - start;
  if (elapsed > tally['slowest ms']) {
    const cost = Math.ceil(Math.min(elapsed, leastCostOf(input)));
    if (cost > caps.milliseconds) throw new Error(`It took ${cost} ms, and the cap is ${caps.milliseconds}`);
    tally['slowest ms'] = Math.max(tally['slowest ms'], cost);
  }
}
parentPort.postMessage(tally);
