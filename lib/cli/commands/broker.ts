import { EmbeddedBroker } from '../../testing/embedded-broker.js';
import { defineCommand } from '../command.js';
import { ExitCode } from '../exit-codes.js';

export const broker = defineCommand({
  name: 'broker',
  operands: [],
  summary: 'Runs an AMQP 1.0 broker in memory, on 127.0.0.1, for development.',
  details: 'Its messages are gone when it stops.',
  options: {
    port: { value: 'PORT', help: 'Default: 5672. 0 takes a free one' },
    quiet: { help: 'Does not log its traffic' },
  },
  failureCode: ExitCode.failed,
  async run({ port = '5672', quiet }) {
    const log = (line: string): void => console.log(`${new Date().toISOString().slice(11, 23)} ${line}`);
    const started = await EmbeddedBroker.start({ port: Number(port), log: quiet ? undefined : log });
    for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => void started.stop());
    console.log(`Listening on ${started.url}. Press Ctrl+C to stop.`);
  },
});
