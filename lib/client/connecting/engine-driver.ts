import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { clearTimeout, setImmediate, setTimeout } from 'node:timers';
import { TLSSocket } from 'node:tls';
import type { Engine } from '../../engine/engine.js';

/** How long the last frames get to leave before the stream is destroyed. */
const LINGER = 500;
/** From this size on, reusing a write's memory is worth a callback. */
const LARGE_WRITE = 64 * 1024;

/** Moves bytes between an engine and a stream, one write for each turn of the event loop, and gives the engine time. */
export class EngineDriver {
  private timer: NodeJS.Timeout | undefined = undefined;
  private acceptTimer: NodeJS.Timeout | undefined = undefined;
  private isStopped = false;

  constructor(
    private readonly engine: Engine,
    private readonly stream: Duplex,
    /** Milliseconds for which accepts may gather when there is nothing else to write. */
    private readonly acceptDelay = 0,
  ) {
    engine.handler.onOutput = (canWait) => this.scheduleFlush(canWait);
    stream.on('data', (chunk: Buffer) => engine.ingest(chunk));
    stream.on('drain', () => engine.setWritable(true));
    stream.on('end', () => engine.endInput());
    stream.on('close', () => engine.endInput());
  }

  /** Starts the idle timeouts. Call it again once the peer's open frame has told its own. */
  readonly tick = (): void => {
    clearTimeout(this.timer);
    const now = performance.now();
    const next = this.isStopped ? undefined : this.engine.tick(now);
    // Timers run before I/O. Waiting for the reads keeps a blocked event loop from looking like a silent peer.
    if (next !== undefined) this.timer = setTimeout(() => setImmediate(this.tick), next - now).unref();
  };

  /** Writes what is left and closes the stream. */
  stop(): void {
    if (this.isStopped) return;
    this.flush();
    this.isStopped = true;
    clearTimeout(this.timer);
    clearTimeout(this.acceptTimer);
    const { stream } = this;
    if (stream.destroyed) return;
    const linger = setTimeout(() => stream.destroy(), LINGER).unref();
    stream.once('close', () => clearTimeout(linger));
    stream.end(() => stream.destroy());
  }

  private scheduleFlush(canWait: boolean): void {
    // Unlike nextTick, this runs after the promise jobs that a read sets off, so their frames share the write.
    if (!canWait || this.acceptDelay === 0) setImmediate(this.flush);
    else this.acceptTimer = this.acceptTimer?.refresh() ?? setTimeout(this.flush, this.acceptDelay);
  }

  private readonly flush = (): void => {
    const { stream, engine } = this;
    const bytes = engine.takeOutput();
    if (!bytes || this.isStopped || !stream.writable) return;
    // Node's own sockets are done with the bytes once they are written. Any other stream may have passed them on.
    const mayRecycle = stream.constructor === Socket || stream.constructor === TLSSocket;
    const isAwaited = mayRecycle && bytes.length >= LARGE_WRITE;
    const hasRoom = stream.write(bytes, isAwaited ? (error) => error || engine.recycleOutput(bytes) : undefined);
    if (stream.writableLength === 0) {
      if (mayRecycle && !isAwaited) engine.recycleOutput(bytes);
    } else if (!hasRoom) {
      engine.setWritable(false);
    }
  };
}
