import { expect, test } from '@jest/globals';
import { tableSql } from '../../lib/database/index.js';
import { runCommand } from './command-process.js';

test.each([
  ['postgres', 'postgres'],
  ['mariadb', 'mysql'],
] as const)('it prints the statements for %s, and nothing else', async (name, family) => {
  const stdout = `${tableSql(family, { table: 'app.inbox' }).join(';\n')};\n`;
  expect(await runCommand(['sql', name, '--table', 'app.inbox'])).toEqual({ code: 0, stdout, stderr: '' });
});

test.each([[['oracle']], [['postgres', '--table', 'a; b']]])('it refuses %j as a usage error', async (args) => {
  expect(await runCommand(['sql', ...args])).toMatchObject({
    code: 2,
    stdout: '',
    stderr: expect.stringContaining('must be'),
  });
});
