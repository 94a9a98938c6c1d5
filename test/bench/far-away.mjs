import { once } from 'node:events';
import { connect, createServer } from 'node:net';

/** Runs `work` with a URL that reaches the broker after half the round trip, and likewise back. It can also cut. */
export async function atDistance(url, roundTrip, work) {
  if (roundTrip === 0) return work(url);
  const { hostname, port } = new URL(url);
  const clients = new Set();
  const server = createServer((client) => {
    clients.add(client);
    const broker = connect(Number(port || 5672), hostname);
    for (const [from, to] of [
      [client, broker],
      [broker, client],
    ]) {
      from.setNoDelay().on('error', () => {});
      from.on('data', (bytes) => setTimeout(() => to.write(bytes), roundTrip / 2));
      from.on('close', () => setTimeout(() => to.destroy(), roundTrip));
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const far = Object.assign(new URL(url), { host: `127.0.0.1:${server.address().port}` });
  return work(far.href, () => clients.forEach((client) => client.destroy())).finally(() => server.close());
}
