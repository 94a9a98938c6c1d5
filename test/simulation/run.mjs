// The seeded simulation. Usage: [SEED=n] node test/simulation/run.mjs [--seeds 300] [--from 1] [--all] [--trace] [--counts]
// SEED replays one run and prints its trace. --all goes on after a failure, --trace prints every run's trace, and
// --counts says in how many runs each thing was drawn. --seconds n stops early, and says how many seeds it has run.
import { fork } from 'node:child_process';
import { on } from 'node:events';
import { availableParallelism } from 'node:os';
import { parseArgs } from 'node:util';

const SEEDS_PER_TASK = 25;
/** With fewer seeds than this, something rare may well be missing. */
const ENOUGH_TO_DRAW_ALL = 300;

const { values: options } = parseArgs({
  options: {
    seeds: { type: 'string', default: String(ENOUGH_TO_DRAW_ALL) },
    from: { type: 'string', default: '1' },
    seconds: { type: 'string' },
    all: { type: 'boolean' },
    trace: { type: 'boolean' },
    counts: { type: 'boolean' },
  },
});
const isReplay = Boolean(process.env.SEED);
const [from, seeds] = (isReplay ? [process.env.SEED, 1] : [options.from, options.seeds]).map(Number);
if (!Number.isSafeInteger(from) || !Number.isSafeInteger(seeds) || seeds < 1) {
  console.error('SEED and --from must be whole numbers, and --seeds one of at least 1');
  process.exit(2);
}

const wantsTrace = isReplay || options.trace;
const counts = {};
const results = [];
const hasFailed = ({ problems }) => problems.length > 0;
let next = from;

async function work() {
  const worker = fork(new URL('worker.mjs', import.meta.url), { execArgv: ['--max-semi-space-size=64'] });
  let task;
  worker.on('exit', (code) => {
    if (code === 0) return;
    console.error(`A worker died${task ? ` among the ${task.count} seeds from ${task.first}` : ''}`);
    process.exit(1);
  });
  for await (const [answer] of on(worker, 'message')) {
    for (const [name, count] of Object.entries(answer.counts ?? {})) counts[name] = (counts[name] ?? 0) + count;
    results.push(...(answer.results ?? []));
    if (
      next === from + seeds ||
      process.uptime() > Number(options.seconds) ||
      (results.some(hasFailed) && !options.all)
    )
      return worker.disconnect();
    task = { first: next, count: Math.min(SEEDS_PER_TASK, from + seeds - next), wantsTrace };
    next += task.count;
    worker.send(task);
  }
}

const workers = Math.min(availableParallelism(), Math.ceil(seeds / ENOUGH_TO_DRAW_ALL));
await Promise.all(Array.from({ length: workers }, work));

results.sort((one, other) => one.seed - other.seed);
const failures = results.filter(hasFailed);
for (const { trace } of wantsTrace ? results : failures.slice(0, options.all ? 0 : 1)) console.log(`${trace}\n`);
for (const { seed, problems } of options.all ? failures : failures.slice(0, 1)) {
  for (const { check, problem } of problems) console.log(`Seed ${seed} breaks "${check}": ${problem}`);
}
if (options.counts) for (const [name, count] of Object.entries(counts)) console.log(String(count).padStart(7), name);

const missing = Object.keys(counts).filter((name) => counts[name] === 0);
if (failures.length > 0) {
  console.log(
    `${failures.length} of ${next - from} seeds failed. Replay: SEED=${failures[0].seed} npm run test:simulation`,
  );
  process.exitCode = 1;
} else if (next - from >= ENOUGH_TO_DRAW_ALL && missing.length > 0) {
  console.log(`${next - from} seeds never came to these:\n  ${missing.join('\n  ')}`);
  process.exitCode = 1;
} else {
  console.log(isReplay ? `Seed ${from} passed` : `${next - from} seeds passed in ${Math.round(process.uptime())} s`);
}
