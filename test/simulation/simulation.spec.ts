import { execFile } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { describe, expect, it } from '@jest/globals';

/** The simulation replaces the timers of its process, so it runs in one of its own. */
function simulate(args: string[], seed = '') {
  const options = { env: { ...process.env, SEED: seed }, maxBuffer: 2 ** 26 };
  return new Promise<string>((resolve) =>
    execFile(process.execPath, ['test/simulation/run.mjs', ...args], options, (_error, output, errors) =>
      resolve(output + errors),
    ),
  );
}

describe('the simulation', () => {
  it('passes 300 seeds, which draw all that it knows', async () => {
    const output = await simulate(['--seeds', '300']);
    if (!output.startsWith('300 seeds passed')) throw new Error(output);
  }, 180_000);

  it('replays a seed alone as it ran after others', async () => {
    const [together, alone] = await Promise.all([simulate(['--seeds', '20', '--trace']), simulate([], '20')]);
    const [trace] = alone.split('\n\n');
    expect(trace).toMatch(/^Seed 20,[^]* finished /);
    expect(together.split('\n\n')[19]).toBe(trace);
  }, 90_000);

  it('judges with a model that imports nothing from outside its folder', () => {
    const sources = readdirSync('test/simulation/model').map((name) => readFileSync(`test/simulation/model/${name}`));
    const origins = [...sources.join('\n').matchAll(/(?:from |import ?\(?)'([^']+)'/g)].map(([, origin]) => origin);
    expect(new Set(origins.map((origin) => origin.replace(/[^/]+$/, '')))).toEqual(new Set(['./']));
  });
});
