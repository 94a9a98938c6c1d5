import { once } from 'node:events';
import type { AddressInfo, Server, Socket } from 'node:net';
import { ignore } from '../timing/waiting.js';

export const LOOPBACK = '127.0.0.1';

/** A server on the loopback interface that can be stopped at once, with all its sockets. */
export class LoopbackServer {
  port = 0;
  private readonly sockets = new Set<Socket>();

  constructor(private readonly server: Server) {
    server.on('connection', (socket) => this.track(socket));
  }

  async listen(port = 0): Promise<void> {
    await once(this.server.listen(port, LOOPBACK), 'listening');
    this.port = (this.server.address() as AddressInfo).port;
  }

  track(socket: Socket): void {
    this.sockets.add(socket.setNoDelay(true).on('error', ignore));
    socket.once('close', () => this.sockets.delete(socket));
  }

  destroySockets(): void {
    for (const socket of this.sockets) socket.destroy();
  }

  stop(): Promise<void> {
    this.destroySockets();
    return new Promise((resolve) => this.server.close(() => resolve()));
  }
}
