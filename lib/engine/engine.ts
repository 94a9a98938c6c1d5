import { AmqpError } from '../codec/errors.js';
import { reasonOf } from '../codec/printable.js';
import { describeFrame } from '../frames/describe-frame.js';
import { FrameReader } from '../frames/frame-reader.js';
import { isSaslBody, type Frame, type FrameBody } from '../frames/performatives.js';
import { foreignProtocolError } from '../frames/protocol-header.js';
import { ConnectionEndpoint } from './connection-endpoint.js';
import { conditionFor, ConnectionError, protocolError } from './errors.js';
import { FrameOutput } from './frame-output.js';
import { IdleWatch, tickInterval } from './idle-watch.js';
import { Negotiation, type EngineRole } from './negotiation.js';
import { Pipeline } from './pipeline.js';
import { runAll } from './run-all.js';

export const DEFAULT_MAX_FRAME_SIZE = 128 * 1024;

/** The events of an engine. */
export interface EngineHandler {
  /**
   * There is output to take, later and not from within this call. `canWait` means that it holds only settled accepts,
   * which may gather for a moment. Until `takeOutput`, it is called again only when that stops being so.
   */
  onOutput?(canWait: boolean): void;
  /** The engine has failed. Its last output may hold a close frame for the peer. */
  onError?(error: AmqpError): void;
  onShutdown?(): void;
}

/** Options of an {@link Engine}. */
export type EngineOptions = EngineRole & {
  /** The largest frame to accept. Default: 128 KiB. */
  maxFrameSize?: number;
  /** Milliseconds of silence after which the peer counts as gone. It is asked to send twice as often. Default: never. */
  idleTimeout?: number;
  /** Gets a line for each frame, with secrets hidden. Default: standard error if `AMQP_TRACE` is `1`. */
  trace?: (line: string) => void;
};

/** What has passed through an engine. */
export interface EngineCounters {
  framesRead: number;
  framesWritten: number;
  bytesRead: number;
  bytesWritten: number;
}

/** One AMQP 1.0 connection without I/O: bytes go in by `ingest`, come out by `takeOutput`, and time passes by `tick`. */
export class Engine {
  handler: EngineHandler = {};
  readonly pipeline = new Pipeline();
  readonly connection: ConnectionEndpoint;
  state: 'running' | 'failed' | 'shut-down' = 'running';
  /** Why the engine failed. */
  error: AmqpError | undefined = undefined;
  private readonly output = new FrameOutput(this.pipeline, (canWait) => this.handler.onOutput?.(canWait));
  private readonly negotiation: Negotiation;
  private readonly reader: FrameReader;
  private readonly reading = new IdleWatch();
  private readonly writing = new IdleWatch();
  private framesRead = 0;
  private bytesRead = 0;
  readonly #options: EngineOptions;

  constructor(options: EngineOptions = {}) {
    const { maxFrameSize = DEFAULT_MAX_FRAME_SIZE, idleTimeout } = (this.#options = options);
    this.negotiation = new Negotiation(options, {
      writeHeader: (protocol) => this.output.writeHeader(protocol),
      writeSasl: (body) => this.output.writeNow(0, body),
    });
    this.connection = new ConnectionEndpoint(this.output, () => this.start(), {
      maxFrameSize,
      idleTimeOut: idleTimeout ? Math.ceil(idleTimeout / 2) : undefined,
    });
    this.reader = new FrameReader(
      {
        onHeader: (protocol) => this.negotiation.onHeader(protocol),
        onFrame: (channel, body, payload) => this.onFrame(channel, body, payload),
      },
      maxFrameSize,
    );
    const trace = options.trace ?? (process.env.AMQP_TRACE === '1' ? console.error : undefined);
    if (trace) this.addTrace(trace);
  }

  /** Whether SASL has succeeded, or is not in use. */
  get isAuthenticated(): boolean {
    return this.negotiation.isAuthenticated;
  }

  get counters(): EngineCounters {
    const { framesRead, bytesRead, output } = this;
    return { framesRead, bytesRead, framesWritten: output.frames, bytesWritten: output.bytes };
  }

  /** @internal Where the next bytes for `ingest` are best read to, if it matters. */
  get inputRoom(): Buffer | undefined {
    return this.state === 'running' ? this.reader.room : undefined;
  }

  /** Sends a client's first protocol header. Opening the connection does this too. */
  start(): void {
    if (this.#options.role !== 'server') this.negotiation.announce();
  }

  /** Takes bytes from the peer, cut anywhere. The engine keeps them, so do not reuse the buffer. It never throws. */
  ingest(bytes: Buffer): void {
    if (this.state !== 'running') return;
    this.bytesRead += bytes.length;
    try {
      this.reader.push(bytes);
    } catch (error) {
      try {
        this.fail(error);
      } catch {
        // A handler threw on hearing of the failure. Every endpoint has ended, and `error` keeps the first cause.
      }
    }
  }

  /** Says that no more bytes will come. Unless the connection was closed in order, the engine fails. */
  endInput(): void {
    if (this.connection.remoteState === 'closed') return this.shutdown();
    const scrap = this.bytesRead < 8 ? this.reader.unfinished : undefined;
    const isForeign = scrap && !'AMQP'.startsWith(scrap.toString('latin1', 0, 4));
    if (isForeign) return this.abort(foreignProtocolError(scrap));
    const when = this.connection.remote
      ? 'abruptly'
      : 'before it was open. Check the login, the virtual host, and whether the port needs TLS';
    this.abort(new ConnectionError(`The peer ended the connection ${when}`));
  }

  /** Everything written since the last call, in one buffer. */
  takeOutput(): Buffer | undefined {
    const bytes = this.output.take();
    this.wakeSenders();
    return bytes;
  }

  /** @internal Hands back what `takeOutput` gave, to be written over. */
  recycleOutput(bytes: Buffer): void {
    this.output.recycle(bytes);
  }

  /** Tells whether the carrier can take more. While it cannot, transfers wait and other frames still go. */
  setWritable(writable: boolean): void {
    this.output.writable = writable;
    this.wakeSenders();
  }

  /** Sends heartbeats and detects a silent peer. Returns when to call it next, or `undefined` if there is no need. */
  tick(now: number): number | undefined {
    if (this.state !== 'running') return undefined;
    const ours = this.#options.idleTimeout ?? 0;
    const theirs = this.connection.remote?.idleTimeOut ?? 0;
    if (ours > 0 && this.reading.idleFor(this.bytesRead, now) >= ours) {
      const condition = 'amqp:resource-limit-exceeded';
      this.fail(new ConnectionError(`The peer sent nothing for ${ours} ms (idle timeout)`, { condition }));
      return undefined;
    }
    if (theirs > 0 && this.connection.isActive && this.writing.idleFor(this.output.frames, now) >= theirs / 4) {
      this.output.write(0, undefined);
    }
    return ours > 0 || theirs > 0 ? now + tickInterval(ours, theirs) : undefined;
  }

  /** Fails the engine, and tells the peer why if the connection has come far enough. */
  fail(cause: unknown): void {
    if (this.state !== 'running') return;
    if (this.#options.role === 'server' && this.output.bytes === 0) this.negotiation.announce();
    try {
      if (this.output.hasSentAmqpHeader) this.connection.close(conditionFor(cause));
    } finally {
      this.abort(cause);
    }
  }

  /** Stops the engine without a word to the peer, and ends every endpoint. */
  shutdown(): void {
    if (this.state === 'shut-down') return;
    this.state = 'shut-down';
    this.output.close();
    runAll([() => this.connection.finish({ scope: 'connection', by: 'local' }), () => this.handler.onShutdown?.()]);
  }

  private abort(cause: unknown): void {
    if (this.state !== 'running') return;
    this.state = 'failed';
    const error = (this.error = cause instanceof AmqpError ? cause : new ConnectionError(reasonOf(cause), { cause }));
    this.output.close();
    runAll([
      () => this.handler.onError?.(error),
      () => this.connection.finish({ scope: 'connection', by: 'local', error: conditionFor(cause) }),
    ]);
  }

  private wakeSenders(): void {
    if (!this.output.starved || this.output.isCongested) return;
    this.output.starved = false;
    this.connection.wakeSenders();
  }

  private onFrame(channel: number, body: FrameBody | undefined, payload: Buffer | undefined): void {
    this.framesRead++;
    if (this.pipeline.isEmpty) return this.route(channel, body, payload);
    this.pipeline.pass('onRead', { channel, body, payload }, this.routeFrame);
  }

  private readonly routeFrame = ({ channel, body, payload }: Frame): void => this.route(channel, body, payload);

  private route(channel: number, body: FrameBody | undefined, payload: Buffer | undefined): void {
    if (!body || this.state !== 'running') return;
    if (this.negotiation.isComplete) return this.connection.onFrame(channel, body, payload);
    if (!isSaslBody(body)) throw protocolError('amqp:illegal-state', `${body.kind} came before the AMQP header`);
    this.negotiation.onSasl(body);
  }

  private addTrace(trace: (line: string) => void): void {
    const tap = (arrow: string) => (frame: Frame, next: (frame: Frame) => void) => {
      trace(`${arrow} ${describeFrame(frame)}`);
      next(frame);
    };
    this.pipeline.addFirst('trace', { onRead: tap('<-'), onWrite: tap('->') });
  }
}
