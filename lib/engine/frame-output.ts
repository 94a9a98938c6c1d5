import { ValueWriter } from '../codec/value-writer.js';
import { writeFrame } from '../frames/frame-writer.js';
import type { Frame, FrameBody, Performative } from '../frames/performatives.js';
import { PROTOCOL_HEADERS, type Protocol } from '../frames/protocol-header.js';
import type { Pipeline } from './pipeline.js';

/** With this much output not yet taken, transfers wait, so that a slow socket does not fill memory. */
const HIGH_WATER_MARK = 512 * 1024;

/** Something that merges frames and writes them only when the output is taken. */
export interface Deferred {
  flush(): void;
}

/** Collects everything an engine writes between two calls of `take` in one buffer. */
export class FrameOutput {
  frames = 0;
  bytes = 0;
  maxFrameSize = Infinity;
  /** False while the carrier cannot take more. */
  writable = true;
  /** Whether a sender was turned away by `isCongested` and waits to be woken. */
  starved = false;
  /** Private in earnest, so that logging an engine cannot show the bytes of a login. */
  readonly #writer = new ValueWriter();
  private signalled: 'no' | 'can-wait' | 'now' = 'no';
  private isClosed = false;
  private deferred: Deferred[] = [];
  /** AMQP frames written before the AMQP header could be. */
  private held: Frame[] | undefined = [];

  constructor(
    private readonly pipeline: Pipeline,
    private readonly signal: (canWait: boolean) => void,
  ) {}

  get isCongested(): boolean {
    return !this.writable || this.#writer.length >= HIGH_WATER_MARK;
  }

  get hasSentAmqpHeader(): boolean {
    return this.held === undefined;
  }

  writeHeader(protocol: Protocol): void {
    this.#writer.bytes(PROTOCOL_HEADERS[protocol]);
    this.notify();
    if (protocol === 'sasl') return;
    const held = this.held ?? [];
    this.held = undefined;
    for (const { channel, body, payload } of held) this.writeNow(channel, body, payload);
  }

  write(channel: number, body: Performative | undefined, payload?: Buffer): void {
    if (this.held) this.held.push({ channel, body, payload });
    else this.writeNow(channel, body, payload);
  }

  writeNow(channel: number, body: FrameBody | undefined, payload?: Buffer): void {
    if (this.isClosed) return;
    if (this.pipeline.isEmpty) return this.append(channel, body, payload);
    this.pipeline.pass('onWrite', { channel, body, payload }, (frame) =>
      this.append(frame.channel, frame.body, frame.payload),
    );
  }

  defer(source: Deferred): void {
    this.deferred.push(source);
  }

  flushDeferred(): void {
    const deferred = this.deferred;
    if (deferred.length === 0) return;
    this.deferred = [];
    for (const source of deferred) source.flush();
  }

  take(): Buffer | undefined {
    this.signalled = 'now';
    this.flushDeferred();
    this.signalled = 'no';
    this.bytes += this.#writer.length;
    return this.#writer.length > 0 ? this.#writer.take() : undefined;
  }

  recycle(taken: Buffer): void {
    this.#writer.recycle(taken);
  }

  /** Ignores all later frames. What was written can still be taken. */
  close(): void {
    this.isClosed = true;
  }

  private append(channel: number, body: FrameBody | undefined, payload: Buffer | undefined): void {
    writeFrame(this.#writer, channel, body, payload, this.maxFrameSize);
    this.frames++;
    this.notify();
  }

  notify(canWait = false): void {
    if (this.signalled === 'now' || (canWait && this.signalled === 'can-wait')) return;
    this.signalled = canWait ? 'can-wait' : 'now';
    this.signal(canWait);
  }
}
