import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { createInterface } from 'node:readline';
import { later } from './cleanup.js';
import { Log } from './events.js';

/** Runs a program of test/brokers/peers on Qpid Proton. Each line that it prints is JSON. */
export function proton(program: string, ...args: (string | number)[]) {
  const child = spawn('/usr/bin/python3', ['-B', `test/brokers/peers/${program}.py`, ...args.map(String)], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  later(() => child.kill());
  const lines = new Log();
  createInterface(child.stdout).on('line', (line) => lines.add(JSON.parse(line)));
  const ended = once(child, 'close');
  const result = async () => {
    const [code] = await ended;
    if (code !== 0) throw new Error(`${program}.py ended with ${code}`);
    return lines.items;
  };
  return { lines, result };
}

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as any;
  await once(server.close(), 'close');
  return port as number;
}
