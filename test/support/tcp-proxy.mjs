import { once } from 'node:events';
import { connect, createServer } from 'node:net';

/** A proxy on loopback for a database's URL, whose connections can be cut. */
export async function startTcpProxy(url) {
  const target = new URL(url);
  const sockets = new Set();
  let trap;
  let isRefusing = false;
  const server = createServer({ noDelay: true }, (client) => {
    if (isRefusing) return client.destroy();
    const upstream = connect({ host: target.hostname, port: target.port, noDelay: true });
    const link = { isMute: false, cut: () => [client, upstream].forEach((socket) => socket.destroy()) };
    for (const socket of [client, upstream]) {
      sockets.add(socket);
      socket.on('error', () => {}).on('close', () => (sockets.delete(socket), link.isMute || link.cut()));
    }
    client.on('data', (bytes) => {
      if (trap?.(bytes, link) === 'drop' || link.isMute) return;
      upstream.write(bytes);
    });
    upstream.on('data', (bytes) => (link.cutsAtAnswer ? link.cut() : link.isMute || client.write(bytes)));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const cut = () => sockets.forEach((socket) => socket.destroy());
  return {
    url: Object.assign(new URL(url), { port: server.address().port }).href,
    cut,
    /** From now on, closes each new connection at once. */
    refuseNew: () => void (isRefusing = true),
    /**
     * Spoils the commit of the next transaction whose SQL holds `marker`. The connection is cut `before` the server gets
     * the commit or `after` it, or goes `silent` without the server hearing of either.
     */
    spoilCommit(marker, how) {
      trap = (bytes, link) => {
        const text = bytes.toString('latin1');
        link.isMarked ||= text.includes(marker);
        if (!link.isMarked || !/\bcommit\b/i.test(text)) return;
        trap = undefined;
        if (how === 'after') return void (link.cutsAtAnswer = true);
        if (how === 'before') link.cut();
        else link.isMute = true;
        return 'drop';
      };
    },
    stop: () => (cut(), new Promise((resolve) => server.close(resolve))),
  };
}
