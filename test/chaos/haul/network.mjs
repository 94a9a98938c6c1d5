// Proxies that pass bytes on without reading frames, which keeps them cheap and independent of the package.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { BLANK_STAMP } from './patterns.mjs';

/** A broker keeps a silent connection's messages until its own timeout, which is a minute on a stock RabbitMQ. */
const BROKER_NOTICES_AFTER = 8000;

export async function startNetwork(brokerUrls) {
  const pairs = new Set();
  let stamps = 0;

  /** Numbers the ordered messages as they leave the broker. A blank that lies across two reads stays blank. */
  function stamp(bytes) {
    for (let at = bytes.indexOf(BLANK_STAMP); at >= 0; at = bytes.indexOf(BLANK_STAMP, at))
      bytes.write(String(++stamps).padStart(BLANK_STAMP.length, '0'), at, 'latin1');
    return bytes;
  }

  function relay(client, { hostname, port }) {
    const broker = connect({ host: hostname, port, noDelay: true });
    const pair = { isSilent: false, cut: () => [client, broker].forEach((socket) => socket.destroy()) };
    pair.silence = () => {
      pair.isSilent = true;
      setTimeout(() => broker.destroy(), BROKER_NOTICES_AFTER).unref();
    };
    pairs.add(pair);
    client.on('data', (bytes) => pair.isSilent || broker.write(bytes));
    broker.on('data', (bytes) => pair.isSilent || client.write(stamp(bytes)));
    for (const [socket, other] of [
      [client, broker],
      [broker, client],
    ]) {
      socket.on('error', () => {});
      socket.on('close', () => (other.destroyed ? pairs.delete(pair) : pair.isSilent || other.end()));
    }
  }

  const servers = brokerUrls.map((url) => createServer({ noDelay: true }, (client) => relay(client, new URL(url))));
  await Promise.all(servers.map((server) => once(server.listen(0, '127.0.0.1'), 'listening')));
  const cut = () => pairs.forEach((pair) => pair.cut());
  return {
    urls: servers.map(
      (server, index) => Object.assign(new URL(brokerUrls[index]), { port: server.address().port }).href,
    ),
    cut,
    /** Neither end hears any more from the other, not even that it has closed. The client has to notice by itself. */
    blackHole: () => pairs.forEach((pair) => pair.silence()),
    stop() {
      cut();
      for (const server of servers) server.close();
    },
  };
}
