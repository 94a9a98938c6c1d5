import { execFile } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from '@jest/globals';

/** The simulation replaces the timers of its process, so it runs in one of its own. */
function simulate(args: string[], seed = '') {
  const options = { env: { ...process.env, SEED: seed }, maxBuffer: 2 ** 26 };
  return new Promise<string>((resolve) =>
    execFile(process.execPath, ['test/simulation/run.mjs', ...args], options, (_error, output, errors) =>
      resolve(output + errors),
    ),
  );
}

test('300 seeds pass, and draw all that the simulation knows', async () => {
  const output = await simulate(['--seeds', '300']);
  if (!output.startsWith('300 seeds passed')) throw new Error(output);
}, 180_000);

test('a seed replays alone as it ran after others', async () => {
  const [together, alone] = await Promise.all([simulate(['--seeds', '20', '--trace']), simulate([], '20')]);
  const [trace] = alone.split('\n\n');
  expect(trace).toMatch(/^Seed 20,[^]* finished /);
  expect(together.split('\n\n')[19]).toBe(trace);
}, 90_000);

test('the model imports nothing from outside its folder', () => {
  const sources = readdirSync('test/simulation/model').map((name) => readFileSync(`test/simulation/model/${name}`));
  const origins = [...sources.join('\n').matchAll(/(?:from |import ?\(?)'([^']+)'/g)].map(([, origin]) => origin);
  expect(new Set(origins.map((origin) => origin.replace(/[^/]+$/, '')))).toEqual(new Set(['./']));
});
