// Shows that the dead-letters commands take about the same memory however long the queue is.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { connect } from 'nestjs-amqp10/client';
import { printTable } from './harness.mjs';

/** A command that kept something of each message would die of this. */
const SMALL_HEAP = '--max-old-space-size=24';
const REPORT_PEAK = `data:text/javascript,process.on('exit',()=>console.error('peak',process.resourceUsage().maxRSS))`;

/** Every other one has the same reason, which is the most work for a filter, and each has a description of its own. */
async function fill(url, queue, count) {
  const connection = await connect({ url });
  await connection.openSender({ queue });
  const sender = await connection.openSender({ queue: `${queue}.dlq` });
  const letter = (index) => ({
    subject: queue,
    applicationProperties: {
      'dead-letter-reason': index % 2 ? 'shop:odd' : 'shop:even',
      'dead-letter-description': `Order ${index} failed`,
    },
    body: Buffer.alloc(1024, 'x'),
  });
  for (let sent = 0; sent < count; sent += 500)
    await Promise.all(Array.from({ length: 500 }, (_, index) => sender.send(letter(sent + index))));
  await connection.close();
}

async function measure(url, args, field, expected) {
  const start = performance.now();
  const commandLine = [SMALL_HEAP, '--import', REPORT_PEAK, 'dist/esm/cli/main.js', 'dead-letters', ...args, '--json'];
  const child = spawn(process.execPath, commandLine, { env: { ...process.env, AMQP_URL: url } });
  const [stdout, stderr, [code]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, 'exit')]);
  const count = code === 0 && JSON.parse(stdout)[field];
  if (count !== expected) throw new Error(`${args.join(' ')} counted ${count}, not ${expected}: ${stderr}`);
  return [Number(/peak (\d+)/.exec(stderr)[1]) / 1024, (performance.now() - start) / 1000];
}

export async function measureCommands(url, counts = [10_000, 100_000]) {
  const rows = [];
  for (const count of counts) {
    const queue = `bench.commands.${count}`;
    await fill(url, queue, count);
    for (const [[verb, ...filter], field, expected] of [
      [['list'], 'total', count],
      [['redrive', '--reason', 'odd'], 'moved', count / 2],
      [['drop', '--yes'], 'dropped', count / 2],
    ]) {
      rows.push([
        [verb, ...filter].join(' '),
        count,
        ...(await measure(url, [verb, queue, ...filter], field, expected)),
      ]);
    }
  }
  printTable('Dead letters of 1 KiB', ['Command', 'Dead letters', 'Peak MiB', 'Seconds'], rows);
}
