#!/usr/bin/env node
import { parseArgs } from 'node:util';
import { reasonOf } from '../codec/printable.js';
import { EmbeddedBroker } from './embedded-broker.js';

const USAGE = `Usage: nestjs-amqp10 broker [--port 5672] [--quiet]

Runs an AMQP 1.0 broker in memory, on 127.0.0.1, for development. Its messages are gone when it stops.`;

async function main(): Promise<void> {
  const options = {
    port: { type: 'string', default: '5672' },
    quiet: { type: 'boolean' },
    help: { type: 'boolean', short: 'h' },
  } as const;
  const { values, positionals } = parseArgs({ options, allowPositionals: true });
  if (values.help) return console.log(USAGE);
  if (positionals.join(' ') !== 'broker') throw new Error('The only command is "broker".');
  const log = (line: string): void => console.log(`${new Date().toISOString().slice(11, 23)} ${line}`);
  const broker = await EmbeddedBroker.start({ port: Number(values.port), log: values.quiet ? undefined : log });
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => void broker.stop());
  console.log(`Listening on ${broker.url}. Press Ctrl+C to stop.`);
}

main().catch((error: unknown) => {
  console.error(`${reasonOf(error)}\n\n${USAGE}`);
  process.exitCode = 1;
});
