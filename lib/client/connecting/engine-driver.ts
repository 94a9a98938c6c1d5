import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { TLSSocket } from 'node:tls';
import type { Engine } from '../../engine/engine.js';
import { cleanContext } from '../../timing/async-context.js';
import { now, onNextTurn, startTimer, stopTimer, type Timer } from '../../timing/clock.js';

/** How long the last frames get to leave before the stream is destroyed. */
const LINGER = 500;
/** From this size on, reusing a write's memory is worth a callback. */
const LARGE_WRITE = 64 * 1024;

/** Moves bytes between an engine and a stream, one write for each turn of the event loop, and gives the engine time. */
export class EngineDriver {
  private timer: Timer | undefined = undefined;
  private acceptTimer: Timer | undefined = undefined;
  private isStopped = false;

  constructor(
    private readonly engine: Engine,
    private readonly stream: Duplex,
    /** Milliseconds for which accepts may gather when there is nothing else to write. */
    private readonly acceptDelay = 0,
  ) {
    engine.handler.onOutput = (canWait) => this.scheduleFlush(canWait);
    // A stream of the application's own may emit in the context of whoever wrote to it.
    const context = cleanContext();
    const ingest = (chunk: Buffer): void => engine.ingest(chunk);
    stream.on('data', (chunk: Buffer) => context.runInAsyncScope(ingest, undefined, chunk));
    // A listener does not start a stream that was paused, as one is after the handshake with a proxy.
    if (stream.isPaused()) stream.resume();
    stream.on('drain', () => engine.setWritable(true));
    stream.on('end', () => engine.endInput());
    stream.on('close', () => engine.endInput());
  }

  /** Starts the idle timeouts. Call it again once the peer's open frame has told its own. */
  readonly tick = (): void => {
    stopTimer(this.timer);
    const time = now();
    const next = this.isStopped ? undefined : this.engine.tick(time);
    // A heartbeat leaves at once, since the next turn may be a long time coming.
    this.flush();
    // Timers run before I/O. Waiting for the reads keeps a blocked event loop from looking like a silent peer.
    if (next !== undefined) this.timer = startTimer(next - time, () => onNextTurn(this.tick)).unref();
  };

  /** Writes what is left and closes the stream. */
  stop(): void {
    if (this.isStopped) return;
    this.flush();
    this.isStopped = true;
    stopTimer(this.timer);
    stopTimer(this.acceptTimer);
    const { stream } = this;
    if (stream.destroyed) return;
    const linger = startTimer(LINGER, () => stream.destroy()).unref();
    stream.once('close', () => stopTimer(linger));
    stream.end(() => stream.destroy());
  }

  private scheduleFlush(canWait: boolean): void {
    // Unlike nextTick, this runs after the promise jobs that a read sets off, so their frames share the write.
    if (!canWait || this.acceptDelay === 0) onNextTurn(this.flush);
    else this.acceptTimer = this.acceptTimer?.refresh() ?? startTimer(this.acceptDelay, this.flush);
  }

  private readonly flush = (): void => {
    const bytes = this.engine.takeOutput();
    if (!bytes || this.isStopped || !this.stream.writable) return;
    try {
      this.write(bytes);
    } catch (error) {
      // Node passes on what the `write` of a stream throws, and from here that would end the process.
      this.stream.destroy(error as Error);
    }
  };

  private write(bytes: Buffer): void {
    const { stream, engine } = this;
    // Node's own sockets are done with the bytes once they are written. Any other stream may have passed them on.
    const mayRecycle = stream.constructor === Socket || stream.constructor === TLSSocket;
    const isAwaited = mayRecycle && bytes.length >= LARGE_WRITE;
    const hasRoom = stream.write(bytes, isAwaited ? (error) => error || engine.recycleOutput(bytes) : undefined);
    if (stream.writableLength === 0) {
      if (mayRecycle && !isAwaited) engine.recycleOutput(bytes);
    } else if (!hasRoom) {
      engine.setWritable(false);
    }
  }
}
