import { writeFileSync, mkdtempSync, rmSync } from 'node:fs';
import { createPrivateKey } from 'node:crypto';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, test } from '@jest/globals';
import { COMMANDS } from '../../lib/cli/commands/index.js';
import { put, startBroker } from '../support/broker.js';
import { makeCertificates } from '../support/certificates.js';
import { later } from '../support/cleanup.js';
import { runCommand } from './command-process.js';

const URL = ['--url', 'amqp://127.0.0.1:PORT'];

test('--help names every command', async () => {
  const { code, stdout } = await runCommand(['--help']);
  expect([code, COMMANDS.filter(({ name }) => !stdout.includes(`\n  ${name} `))]).toEqual([0, []]);
});

test.each(COMMANDS)('$name --help names every option', async ({ name, options }) => {
  const { code, stdout } = await runCommand([...name.split(' '), '--help']);
  expect([code, Object.keys(options).filter((option) => !stdout.includes(`\n  --${option} `))]).toEqual([0, []]);
});

test.each([
  [['dead-letters'], 'dead-letters redrive QUEUE'],
  [['dead-letters', 'list', ...URL], 'QUEUE is missing'],
  [['dead-letters', 'list', 'q'], 'Give --url, or set AMQP_URL'],
  [['dead-letters', 'drop', 'q', 'm1', '--yes', ...URL], 'too many arguments'],
  [['dead-letters', 'drop', 'q', '--yes', '--reason', '', ...URL], 'may not be empty'],
  [['dead-letters', 'drop', 'q', '--yes', '--reason', 'a', '--reason', 'b', ...URL], '--reason may be given only once'],
  [['dead-letters', 'redrive', 'q', '--limit', '0', ...URL], '--limit takes a whole number'],
  [['dead-letters', 'redrive', 'q', '--dryrun', ...URL], "Unknown option '--dryrun'"],
  [['send', 'q', '{id:1}', ...URL], 'not valid JSON'],
  [['send', 'q', '--queue', 'a', '--topic', 'b', ...URL], 'only one of'],
  [['send', 'q', '--insecure', ...URL], 'need an amqps://'],
  [['send', 'q', '--dialect', 'kafka', ...URL], 'artemis'],
])('%j ends with 2, and says why', async (args, why) => {
  const broker = await startBroker();
  const result = await runCommand(args.map((arg) => arg.replace('PORT', String(broker.port))));
  expect(result).toEqual({ code: 2, stdout: '', stderr: expect.stringContaining(why) });
  expect(broker.queues).toEqual([]);
});

test('a broker that is down ends a command with 3', async () => {
  const broker = await startBroker();
  const { url } = broker;
  await broker.stop();
  expect(await runCommand(['send', 'q', '--url', url])).toMatchObject({
    code: 3,
    stderr: expect.stringContaining('Cannot connect'),
  });
});

test.each([
  [['dead-letters', 'list', 'typo']],
  [['dead-letters', 'redrive', 'typo']],
  [['send', 'typo', '--no-declare']],
])('%j ends with 4, and makes no queue', async (args) => {
  const broker = await startBroker();
  expect([(await runCommand([...args, '--url', broker.url])).code, broker.queues]).toEqual([4, []]);
});

test('a queue that has no dead-letter queue yet has no dead letters', async () => {
  const broker = await startBroker();
  await put(broker.url, 'q');
  const { code, stdout } = await runCommand(['dead-letters', 'list', 'q', '--url', broker.url]);
  expect([code, stdout, broker.queues]).toEqual([0, '0 dead letters in queue "q.dlq".\n', ['q']]);
});

test.each([
  ['a refused login', 3, ['send', 'q', '--url', 'amqp://app:s3cret@HOST']],
  ['a malformed URL', 2, ['send', 'q', '--url', 'amqp://app:s3cret/1@HOST']],
  ['a URL in place of the queue', 2, ['dead-letters', 'list', 'amqp://app:s3cret@HOST', '--url', 'amqp://HOST']],
  ['a URL that is joined to its option', 2, ['send', 'q', '--urlamqp://app:s3cret@HOST']],
  ['a URL in place of a file', 2, ['send', 'q', '--url', 'amqps://HOST', '--ca', 'amqps://app:s3cret@HOST']],
  ['a connection string in place of the pattern', 2, ['send', 'Endpoint=sb://HOST/;SharedAccessKey=s3cret']],
  ['a trace of the frames', 0, ['send', 'q', '--url', 'amqp://guest:s3cret-too@HOST']],
])('%s does not print the password', async (_, exitCode, args) => {
  const { port } = await startBroker({ users: { guest: 's3cret-too' } });
  const filled = args.map((arg) => arg.replace('HOST', `127.0.0.1:${port}`));
  const { code, stdout, stderr } = await runCommand(filled, { env: { AMQP_TRACE: '1' } });
  expect([code, stdout + stderr]).toEqual([exitCode, expect.not.stringContaining('s3cret')]);
});

const { ca, server, client } = await makeCertificates();

test.each([
  ['no option', 3, []],
  ['--ca and --servername', 0, ['--ca', 'ca.pem', '--servername', 'localhost']],
  ['--ca and a wrong name', 3, ['--ca', 'ca.pem', '--servername', 'example.test']],
  ['--insecure', 0, ['--insecure']],
])('a broker with a private certificate and %s gives %i', async (_, code, args) => {
  const { url } = await startBroker({ tls: server });
  expect((await runCommand(['send', 'q', '--url', url, ...withFiles(args)])).code).toBe(code);
});

test.each([
  ['no certificate', 3, [], 'open'],
  ['--cert and --key', 0, ['--cert', 'cert.pem', '--key', 'key.pem'], 'open'],
  ['a wrong passphrase', 2, ['--cert', 'cert.pem', '--key', 'key.pem'], 'shut'],
])('a broker that asks for a certificate and %s gives %i', async (_, code, args, AMQP_KEY_PASSPHRASE) => {
  const { url } = await startBroker({ tls: { ...server, ca, requestCert: true } });
  const commandLine = ['send', 'q', '--url', url, '--insecure', ...withFiles(args)];
  expect((await runCommand(commandLine, { env: { AMQP_KEY_PASSPHRASE } })).code).toBe(code);
});

function withFiles(args: string[]) {
  const folder = mkdtempSync(join(tmpdir(), 'nestjs-amqp10-'));
  later(() => rmSync(folder, { recursive: true }));
  const key = createPrivateKey(client.key).export({
    type: 'pkcs8',
    format: 'pem',
    cipher: 'aes-256-cbc',
    passphrase: 'open',
  });
  for (const [name, pem] of Object.entries({ ca, cert: client.cert, key }))
    writeFileSync(join(folder, `${name}.pem`), pem);
  return args.map((arg) => (arg.endsWith('.pem') ? join(folder, arg) : arg));
}
