// Runs the seeds that run.mjs asks for, in a process whose clock is fake.
import { clock } from './world/clock.mjs';
import { installSeededUuids } from './world/random.mjs';

clock.install();
installSeededUuids();
const { CATALOGUE } = await import('./catalogue.mjs');
const { judge } = await import('./model/model.mjs');
const { simulate } = await import('./simulate.mjs');
const { traceOf } = await import('./trace.mjs');

process.on('message', async ({ first, count, wantsTrace }) => {
  const counts = Object.fromEntries(CATALOGUE.map((name) => [name, 0]));
  const results = [];
  for (let seed = first; seed < first + count; seed++) {
    const drawn = new Set();
    const tally = (group, name) => drawn.add(`${group}: ${name}`);
    const run = await simulate(seed, tally);
    const problems = judge(run, tally);
    for (const name of drawn) counts[name]++;
    if (problems.length > 0 || wantsTrace) results.push({ seed, problems, trace: traceOf(run) });
  }
  process.send({ counts, results });
});
process.send('ready');
