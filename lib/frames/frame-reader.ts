import { Code } from '../codec/format-codes.js';
import { unexpectedCode, ValueReader } from '../codec/value-reader.js';
import { readComposite, readSchema } from './composite.js';
import { framingError } from './errors.js';
import { readDisposition, readFlow, readTransfer } from './hot-readers.js';
import type { FrameBody } from './performatives.js';
import { HEADER_SIZE, readProtocolHeader, type Protocol } from './protocol-header.js';

/** "AMQP" read as a frame size. It is over a gigabyte, so it can only be a protocol header. */
const HEADER_MAGIC = 0x414d5150;

/** From this size on, a frame's missing part is worth a read of its own. */
const LARGE_FRAME = 16 * 1024;
/** Room behind a large frame for the head of the next, so that one read also tells that one's size. */
const READ_AHEAD = 64;

/** What a {@link FrameReader} finds. */
export interface FrameHandler {
  onHeader(protocol: Protocol): void;
  onFrame(channel: number, body: FrameBody | undefined, payload: Buffer | undefined): void;
}

/** Cuts a byte stream into protocol headers and frames. A payload shares memory with the chunk it came in. */
export class FrameReader {
  private readonly reader = new ValueReader();
  private sawHeader = false;
  /** A header or frame that began in an earlier chunk. It is eight bytes long until its size is known. */
  private partial: Buffer | undefined = undefined;
  private filled = 0;
  /** Of a large frame: its memory and the room behind it. */
  private roomy: Buffer | undefined = undefined;

  constructor(
    private readonly handler: FrameHandler,
    private readonly maxFrameSize = 16 * 1024 * 1024,
  ) {
    this.reader.strictText = false;
  }

  /** The bytes received that are not yet a whole header or frame. */
  get unfinished(): Buffer | undefined {
    return this.partial?.subarray(0, this.filled);
  }

  /** @internal Inside a large frame: where its next bytes belong. Read there before `push`, they need no copy. */
  get room(): Buffer | undefined {
    return this.roomy?.subarray(this.filled);
  }

  /** Takes the next bytes, cut anywhere. After it has thrown, the stream cannot be read further. */
  push(chunk: Buffer): void {
    let at = this.partial ? this.complete(this.partial, chunk) : 0;
    while (at < chunk.length) {
      const left = chunk.length - at;
      const size = left < HEADER_SIZE ? HEADER_SIZE : this.sizeAt(chunk, at);
      if (size > left) {
        this.filled = chunk.copy(this.expect(size), 0, at);
        return;
      }
      this.dispatch(chunk, at, at + size);
      at += size;
    }
  }

  /** Adds to the partial frame and returns how much of the chunk that took. */
  private complete(partial: Buffer, chunk: Buffer): number {
    let used = chunk.copy(partial, this.filled);
    this.filled += used;
    if (this.filled < partial.length) return used;
    const size = this.sizeAt(partial, 0);
    if (size > partial.length) {
      const whole = this.expect(size);
      partial.copy(whole);
      used += this.complete(whole, chunk.subarray(used));
    } else {
      this.partial = this.roomy = undefined;
      this.dispatch(partial, 0, size);
    }
    return used;
  }

  private expect(size: number): Buffer {
    this.roomy = size < LARGE_FRAME ? undefined : Buffer.allocUnsafe(size + READ_AHEAD);
    return (this.partial = this.roomy?.subarray(0, size) ?? Buffer.allocUnsafe(size));
  }

  private sizeAt(bytes: Buffer, at: number): number {
    const size = bytes.readUInt32BE(at);
    if (!this.sawHeader || size === HEADER_MAGIC) return HEADER_SIZE;
    if (size < HEADER_SIZE) throw framingError(`A frame claims a size of ${size} bytes, less than its own header`);
    if (size > this.maxFrameSize)
      throw framingError(`A frame of ${size} bytes exceeds the limit of ${this.maxFrameSize}`);
    return size;
  }

  private dispatch(bytes: Buffer, start: number, end: number): void {
    if (!this.sawHeader || (end - start === HEADER_SIZE && bytes.readUInt32BE(start) === HEADER_MAGIC)) {
      this.sawHeader = true;
      return this.handler.onHeader(readProtocolHeader(bytes.subarray(start, end)));
    }
    const bodyStart = start + bytes[start + 4] * 4;
    if (bodyStart < start + HEADER_SIZE || bodyStart > end) throw framingError('A frame has an invalid data offset');
    const type = bytes[start + 5];
    if (type > 1) throw framingError(`A frame has the unknown type ${type}`);
    const channel = (bytes[start + 6] << 8) | bytes[start + 7];
    if (bodyStart === end) return this.handler.onFrame(channel, undefined, undefined);

    this.reader.reset(bytes, bodyStart, end);
    const body = this.readBody(type === 1);
    this.handler.onFrame(
      channel,
      body,
      body.kind === 'transfer' ? this.reader.bytes(this.reader.remaining) : undefined,
    );
  }

  private readBody(isSasl: boolean): FrameBody {
    const reader = this.reader;
    const first = reader.uint8();
    if (first !== Code.described) throw unexpectedCode(first, 'a performative');
    const schema = readSchema(reader);
    const code = schema.code;
    if (isSasl ? code < 0x40 : code > 0x18) throw framingError(`${schema.kind} is not a body for this type of frame`);
    if (code === 0x14) return readTransfer(reader);
    if (code === 0x15) return readDisposition(reader);
    if (code === 0x13) return readFlow(reader);
    return readComposite(reader, schema) as FrameBody;
  }
}
