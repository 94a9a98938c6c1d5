import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { later } from '../support/cleanup.js';
import { Log } from '../support/events.js';

export const MAIN = 'dist/esm/cli/main.js';

/** Starts `nestjs-amqp10` as a process, which has no AMQP_URL unless `env` gives one. */
export function startCommand(args: string[], { env = {}, input = '' as string | Buffer } = {}) {
  const child = spawn(process.execPath, [MAIN, ...args], { env: { ...process.env, AMQP_URL: undefined, ...env } });
  later(() => child.kill('SIGKILL'));
  child.stdin.on('error', () => {}).end(input);
  const chunks = { stdout: [] as Buffer[], stderr: [] as Buffer[] };
  const lines = { stdout: new Log<string>(), stderr: new Log<string>() };
  for (const name of ['stdout', 'stderr'] as const) {
    child[name].on('data', (chunk) => chunks[name].push(chunk));
    createInterface(child[name]).on('line', lines[name].add);
  }
  const ended = once(child, 'close').then(([code, signal]) => ({
    code: code ?? signal,
    stdout: Buffer.concat(chunks.stdout).toString(),
    stderr: Buffer.concat(chunks.stderr).toString(),
  }));
  return { child, ended, ...lines };
}

export const runCommand = (...args: Parameters<typeof startCommand>) => startCommand(...args).ended;
