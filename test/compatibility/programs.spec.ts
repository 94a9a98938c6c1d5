import { expect, jest, test } from '@jest/globals';
import { run } from '../support/outside-app.mjs';
import { folderOf, type Version } from './instances.js';
import { tsc } from './release.mjs';

jest.setTimeout(240_000);

async function compileAndRun(version: Version, project: string) {
  await tsc(folderOf(version), '-p', project);
  return run(folderOf(version), process.execPath, `${project}/dist/main.js`);
}

// It runs on the release too, which shows that it was written for that. It makes its own assertions.
test.each<Version>(['old', 'new'])('a program for the release compiles and runs on the %s version', async (version) => {
  expect(await compileAndRun(version, 'test/compatibility/program')).toBe('nest\nclient\nengine\n');
});

test('the released sample compiles and runs', async () => {
  const output = await compileAndRun('new', 'sample');
  for (const line of [
    'dialect "rabbitmq"',
    'total is 2100',
    'refused: id should not be empty',
    'dlq has {"id":"order-2"',
  ])
    expect(output).toContain(line);
});
