import { expect, test } from '@jest/globals';
import { json, put } from '../support/broker.js';
import { runCommand, startCommand } from './command-process.js';

async function startBrokerCommand(...args: string[]) {
  const command = startCommand(args);
  return { ...command, url: /amqp:\S+\d/.exec((await command.stdout.count(1))[0])![0] };
}

test('broker logs its traffic readably', async () => {
  const { url, stdout } = await startBrokerCommand('broker', '--port', '0');
  await put(url, 'orders', json(1, { subject: 'new\nline' }));
  expect(await stdout.find((line) => line.includes('<-'))).toMatch(/"orders" <- \d+ bytes, subject "new\\u000aline"$/);
});

test.each(['SIGINT', 'SIGTERM'] as const)('broker ends with 0 on %s', async (signal) => {
  const { child, ended } = await startBrokerCommand('broker', '--port', '0');
  child.kill(signal);
  expect((await ended).code).toBe(0);
});

test('broker takes its options before its name too', async () => {
  const { url, child, ended } = await startBrokerCommand('--port', '0', '--quiet', 'broker');
  await put(url, 'orders', json(1));
  child.kill('SIGINT');
  expect((await ended).stdout).toBe(`Listening on ${url}. Press Ctrl+C to stop.\n`);
});

test.each([['--port=none'], ['--loud'], ['more']])('broker %s ends with 1', async (argument) => {
  expect(await runCommand(['broker', argument])).toMatchObject({ code: 1, stdout: '' });
});
