import type { Duplex } from 'node:stream';
import { setImmediate } from 'node:timers';
import type { Engine } from '../engine/engine.js';

/** How long the last frames get to leave before the stream is destroyed. */
const LINGER = 500;

/** Moves bytes between an engine and a stream, one write for each turn of the event loop, and gives the engine time. */
export class EngineDriver {
  private timer: NodeJS.Timeout | undefined = undefined;
  private isStopped = false;

  constructor(
    private readonly engine: Engine,
    private readonly stream: Duplex,
  ) {
    // Unlike nextTick, this runs after the promise jobs that a read sets off, so their frames share the write.
    engine.handler.onOutput = () => setImmediate(this.flush);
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
    const { stream } = this;
    if (stream.destroyed) return;
    const linger = setTimeout(() => stream.destroy(), LINGER).unref();
    stream.once('close', () => clearTimeout(linger));
    stream.end(() => stream.destroy());
  }

  private readonly flush = (): void => {
    const bytes = this.engine.takeOutput();
    if (!bytes || this.isStopped || !this.stream.writable) return;
    if (!this.stream.write(bytes) && this.stream.writableLength > 0) this.engine.setWritable(false);
  };
}
