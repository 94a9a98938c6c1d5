import { fork } from 'node:child_process';
import { once } from 'node:events';

/** Starts consumer.mjs, and enters what it tells into the ledger. */
export function startConsumer(options, ledger, onProgress) {
  const child = fork(new URL('consumer.mjs', import.meta.url), [JSON.stringify(options)], {
    stdio: ['ignore', 'pipe', 'inherit', 'ipc'],
  });
  const consumer = {
    isReady: false,
    stallsReported: 0,
    orderChecks: 0,
    heapSamples: [],
    tell: (command) => child.connected && child.send(command),
    kill: () => child.kill('SIGKILL'),
    exited: once(child, 'close'),
  };
  let rest = Buffer.alloc(0);
  child.stdout.on('data', (chunk) => {
    const bytes = Buffer.concat([rest, chunk]);
    let at = 0;
    for (; at + 4 <= bytes.length; at += 4) ledger.markDone(bytes.readUInt32BE(at));
    rest = bytes.subarray(at);
    onProgress();
  });
  child.on('message', ({ isReady, report, violation, heap, orderChecks }) => {
    consumer.isReady = isReady ?? consumer.isReady;
    if (violation) ledger.fail(violation);
    if (report) ledger.noteReport();
    if (report === 'ConsumerStalledError') consumer.stallsReported++;
    if (heap) consumer.heapSamples.push(heap);
    if (orderChecks) consumer.orderChecks = orderChecks;
  });
  child.on('exit', (code) => child.killed || code === 0 || ledger.fail(`A consumer ended with code ${code}`));
  return consumer;
}
