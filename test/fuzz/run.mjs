// Fuzzes the parsers from a seed: run.mjs [--inputs N] [--seed N] [--first N] [TARGET...]
import { once } from 'node:events';
import { register } from 'node:module';
import { inspect, parseArgs } from 'node:util';
import { Worker } from 'node:worker_threads';
// Node 20 crashes if this addon is unloaded with one worker and loaded by the next, so the main thread holds it.
import '@swc/core';
import { Dice } from './dice.mjs';

const TARGETS = ['limits', 'frames', 'values', 'messages', 'payloads', 'urls', 'selectors'];
/** The time is for one input. The heap is the target's, and the resident memory, with all buffers, the process's. */
const CAPS = { milliseconds: 250, heapMiB: 128, residentMiB: 768 };
const HANGS_AFTER = 20_000;
const STARTING = -1;

const text = (value) => ({ type: 'string', default: value });
const { values, positionals } = parseArgs({
  options: { inputs: text('1000000'), seed: text('1'), first: text('0') },
  allowPositionals: true,
});
const [inputs, seed, first] = [values.inputs, values.seed, values.first].map(Number);

/** Rejects when the worker stays on one input, or the process outgrows its cap. */
function watch(current, signal) {
  let [seen, since] = [STARTING, 0];
  return new Promise((_, reject) => {
    const timer = setInterval(() => {
      const index = Atomics.load(current, 0);
      if (index !== seen || index === STARTING) [seen, since] = [index, performance.now()];
      if (performance.now() - since > HANGS_AFTER) reject(new Error(`It hangs: no result in ${HANGS_AFTER} ms`));
      if (process.memoryUsage.rss() > CAPS.residentMiB * 2 ** 20)
        reject(new Error(`It took over ${CAPS.residentMiB} MiB`));
    }, 50);
    signal.addEventListener('abort', () => clearInterval(timer));
  });
}

async function reportFinding(name, index, error) {
  console.error(`The target ${name} failed on input ${index} of seed ${seed}:`, error);
  if (index === STARTING) return;
  register('./source-loader.mjs', import.meta.url);
  const { generate } = await import(`./targets/${name}.mjs`);
  Buffer.prototype[inspect.custom] = function () {
    return this.toString('hex');
  };
  const input = generate(new Dice(seed, index), index);
  console.error(
    'Input:',
    inspect(input, { maxArrayLength: null, maxStringLength: null, compact: true, breakLength: Infinity }),
  );
  console.error(`Again: npm run test:fuzz -- ${name} --seed ${seed} --first ${index} --inputs 1`);
}

async function fuzz(name) {
  const current = new Int32Array(new SharedArrayBuffer(4)).fill(STARTING);
  const worker = new Worker(new URL('worker.mjs', import.meta.url), {
    workerData: { name, seed, first, inputs, current, caps: CAPS },
    // The stack is that of a main thread, where the parsers really run.
    resourceLimits: { maxOldGenerationSizeMb: CAPS.heapMiB, stackSizeMb: 1 },
  });
  const [ended, start] = [new AbortController(), performance.now()];
  try {
    const [tally] = await Promise.race([once(worker, 'message'), watch(current, ended.signal)]);
    console.log(name, { ...tally, seconds: Math.round((performance.now() - start) / 1000) });
    if (name !== 'limits' && inputs >= 1000 && Math.min(tally.accepted, tally.refused) < inputs / 10) {
      console.error(`The inputs of ${name} show little: a tenth must be accepted, and a tenth refused`);
      process.exitCode = 1;
    }
  } catch (error) {
    process.exitCode = 1;
    await reportFinding(name, Atomics.load(current, 0), error);
  } finally {
    ended.abort();
    await worker.terminate();
  }
}

for (const name of positionals.length > 0 ? positionals : TARGETS) {
  if (!TARGETS.includes(name)) throw new Error(`There is no target ${name}. Choose from ${TARGETS.join(', ')}`);
  await fuzz(name);
}
