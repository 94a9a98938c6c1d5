// Shows that memory stays flat: over many messages and reconnects, under stalls, and while a huge message streams.
import { once } from 'node:events';
import { createServer } from 'node:net';
import { Engine } from 'nestjs-amqp10/engine';
import { printTable, runContender, withQueues } from './harness.mjs';

/** Passes each frame of a sender on to a receiver as it comes. A broker would hold the whole message. */
async function startRelay() {
  const ends = {};
  const forward = (address) => {
    const { from, to, waiting } = ends[address];
    while (waiting.length > 0 && to && (to.wantsMore || to.isSendable)) {
      const { bytes, more, delivery } = waiting.shift();
      if (to.wantsMore) to.sendMore(bytes, more);
      else to.send(bytes, { more }).context = delivery;
    }
    from?.session.setIncomingPaused(waiting.length > 16);
  };
  const handler = {
    onReceiver(link) {
      const { address } = link.remote.target;
      const end = Object.assign((ends[address] ??= { waiting: [] }), { from: link });
      const take = (delivery) => {
        end.waiting.push({ bytes: Buffer.concat([delivery.read()].flat()), more: delivery.isPartial, delivery });
        link.setCredit(10);
        forward(address);
      };
      link.handler = { onPartial: take, onDelivery: take };
      link.attach({ target: link.remote.target });
      link.setCredit(10);
    },
    onSender(link) {
      const { address } = link.remote.source;
      Object.assign((ends[address] ??= { waiting: [] }), { to: link });
      link.handler = {
        onSendable: () => forward(address),
        onUpdate: ({ context, remoteState }) => context.update(remoteState),
      };
      link.attach({ source: link.remote.source });
    },
  };
  const server = createServer((socket) => {
    const engine = new Engine({ role: 'server' });
    const flush = () => {
      const bytes = engine.takeOutput();
      if (bytes && socket.writable) engine.setWritable(socket.write(bytes));
    };
    engine.handler.onOutput = () => setImmediate(flush);
    socket
      .setNoDelay()
      .on('data', (bytes) => engine.ingest(bytes))
      .on('drain', () => engine.setWritable(true))
      .on('close', () => engine.endInput())
      .on('error', () => {});
    engine.connection.handler = {
      onOpen: () => engine.connection.open({ containerId: 'relay' }),
      onSession: (session) => Object.assign(session, { handler }).begin({ incomingWindow: 32 }),
      onClose: () => (flush(), socket.end()),
    };
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server;
}

export async function measureMemory(url) {
  const rows = [];
  for (const scenario of ['messages', 'reconnects', 'stalled handler', 'stalled broker']) {
    const job = { program: 'memory-heap', flags: ['--expose-gc'], url, queue: 'bench', scenario };
    rows.push([scenario, ...(await withQueues(url, ['bench', 'bench.out'], 'classic', () => runContender(job)))]);
  }
  printTable('Heap and buffers after garbage collection', ['Over', 'From', 'MiB', 'To', 'MiB'], rows);

  const relay = await startRelay();
  const stream = (scenario) =>
    runContender({ program: 'memory-stream', url: `amqp://127.0.0.1:${relay.address().port}`, scenario });
  const [sent, received] = await Promise.all([stream('send'), stream('receive')]).finally(() => relay.close());
  if (sent.digest !== received.digest) throw new Error('The streamed message arrived changed');
  const row = (name, { memory, seconds, others }) => [name, memory, seconds, others];
  printTable(
    'One message of 1 GiB',
    ['Process', 'Peak MiB', 'Seconds', 'Messages on another link meanwhile'],
    [row('sender', sent), row('receiver', received)],
  );
}
