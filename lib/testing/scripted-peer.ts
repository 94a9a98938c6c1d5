import { createServer } from 'node:net';
import { Duplex } from 'node:stream';
import { waitingFor } from '../client/internal.js';
import { onNextTurn } from '../timing/clock.js';
import { bounded, deferred, type Deferred } from '../timing/waiting.js';
import { LOOPBACK, LoopbackServer } from './loopback.js';
import { PeerConnection } from './peer-connection.js';

/** A peer on loopback that does only what a test tells it to, so that the test reads as the conversation. */
export class ScriptedPeer {
  private readonly server = new LoopbackServer(createServer((socket) => this.offer(new PeerConnection(socket))));
  private readonly unclaimed: PeerConnection[] = [];
  private readonly waiting = new Set<Deferred<PeerConnection>>();
  private readonly streams = new Set<Duplex>();

  private constructor() {}

  /** Listens on a free loopback port. */
  static async start(): Promise<ScriptedPeer> {
    const peer = new ScriptedPeer();
    await peer.server.listen();
    return peer;
  }

  get port(): number {
    return this.server.port;
  }

  get url(): string {
    return `amqp://${LOOPBACK}:${this.port}`;
  }

  /** For the client's option `createStream`: connects in memory, which allows `failRead` and `failWrite`. */
  readonly createStream = (): Duplex => {
    const ends: Duplex[] = [0, 1].map(
      (index) =>
        new Duplex({
          allowHalfOpen: false,
          read() {},
          write: (chunk, _encoding, done) => onNextTurn(() => (ends[1 - index].push(chunk), done())),
          destroy: (error, done) => (ends[1 - index].push(null), done(error)),
          final: (done) => (ends[1 - index].push(null), done()),
        }),
    );
    this.streams.add(ends[1]);
    this.offer(new PeerConnection(ends[1], ends[0]));
    return ends[0];
  };

  /** The next client that connects. Rejects with TimeoutError after `timeout`. */
  accept(timeout = 5000): Promise<PeerConnection> {
    const ready = this.unclaimed.shift();
    if (ready) return Promise.resolve(ready);
    const next = deferred<PeerConnection>();
    this.waiting.add(next);
    return bounded(next.promise, { timeout }, (waited) => {
      this.waiting.delete(next);
      return waitingFor('a client to connect')(waited);
    });
  }

  /** Drops every connection and stops listening. */
  async stop(): Promise<void> {
    for (const stream of this.streams) stream.destroy();
    await this.server.stop();
  }

  private offer(connection: PeerConnection): void {
    const [waiter] = this.waiting;
    this.waiting.delete(waiter);
    if (waiter) waiter.resolve(connection);
    else this.unclaimed.push(connection);
  }
}
