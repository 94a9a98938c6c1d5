import { Buffer } from 'node:buffer';
import { DecodeError } from './errors.js';
import { NO_BYTES, viewOf } from './views.js';

/** Bytes in one piece, or in several that are read as one. */
export type Chunks = Buffer | readonly Buffer[];

const NO_CHUNKS: readonly Buffer[] = [];

export function byteLengthOf(bytes: Chunks): number {
  return Buffer.isBuffer(bytes) ? bytes.length : bytes.reduce((sum, chunk) => sum + chunk.length, 0);
}

export function joined(bytes: Chunks): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.concat(bytes);
}

/** Reads across chunks without joining them. Only a value that lies on a boundary is copied. */
export class ByteCursor {
  /** The bytes at hand: part of a chunk, or a copy of one value that lay on a boundary. */
  buffer: Buffer = NO_BYTES;
  position = 0;
  private end = 0;
  /** The offset, in the whole input, of `buffer[0]`. */
  private base = 0;
  private total = 0;
  private chunks = NO_CHUNKS;
  private chunkIndex = 0;
  private chunkStart = 0;
  /** The memory behind `buffer`, once a view has needed it: asking a Buffer for it is a call into the runtime. */
  private memory: ArrayBufferLike | undefined = undefined;
  private memoryOffset = 0;

  constructor(input: Chunks = NO_BYTES) {
    if (Buffer.isBuffer(input)) {
      this.buffer = input;
      this.end = this.total = input.length;
    } else {
      this.chunks = input;
      this.total = byteLengthOf(input);
    }
  }

  /** Points the cursor at part of one buffer. Offsets are then positions in that buffer. */
  reset(buffer: Buffer, start: number, end: number): void {
    if (buffer !== this.buffer) {
      this.buffer = buffer;
      this.memory = undefined;
    }
    this.position = start;
    this.end = this.total = end;
  }

  get offset(): number {
    return this.base + this.position;
  }

  get remaining(): number {
    return this.total - this.base - this.position;
  }

  /** Consumes `size` bytes and returns where they lie in `buffer`, which this call may replace. */
  consume(size: number): number {
    if (this.position + size > this.end) this.gather(size);
    const at = this.position;
    this.position = at + size;
    return at;
  }

  uint8(): number {
    if (this.position >= this.end) this.gather(1);
    return this.buffer[this.position++];
  }

  uint16(): number {
    const at = this.consume(2);
    return (this.buffer[at] << 8) | this.buffer[at + 1];
  }

  uint32(): number {
    const at = this.consume(4);
    const buffer = this.buffer;
    return ((buffer[at] << 24) | (buffer[at + 1] << 16) | (buffer[at + 2] << 8) | buffer[at + 3]) >>> 0;
  }

  uint64(): bigint {
    const at = this.consume(8);
    return this.buffer.readBigUInt64BE(at);
  }

  bytes(size: number): Buffer {
    const at = this.consume(size);
    if (!this.memory) {
      this.memory = this.buffer.buffer;
      this.memoryOffset = this.buffer.byteOffset;
    }
    return viewOf(this.memory, this.memoryOffset + at, size);
  }

  skip(size: number): void {
    if (this.position + size <= this.end) {
      this.position += size;
    } else {
      this.require(size);
      this.seek(this.offset + size);
    }
  }

  seek(offset: number): void {
    if (offset >= this.base && offset <= this.base + this.end) {
      this.position = offset - this.base;
    } else {
      this.base = offset;
      this.position = this.end = 0;
    }
  }

  require(size: number): void {
    if (size > this.remaining) {
      throw new DecodeError(`The data ends early: ${size} bytes are needed and ${this.remaining} are left`);
    }
  }

  private gather(size: number): void {
    this.require(size);
    const offset = this.offset;
    let chunk = this.chunkAt(offset);
    if (offset + size <= this.chunkStart + chunk.length) {
      this.buffer = chunk;
      this.base = this.chunkStart;
    } else {
      this.buffer = Buffer.allocUnsafe(size);
      this.base = offset;
      for (let filled = 0; filled < size;) {
        chunk = this.chunkAt(offset + filled);
        filled += chunk.copy(this.buffer, filled, offset + filled - this.chunkStart);
      }
    }
    this.position = offset - this.base;
    this.end = this.buffer.length;
    this.memory = undefined;
  }

  private chunkAt(offset: number): Buffer {
    while (offset < this.chunkStart) this.chunkStart -= this.chunks[--this.chunkIndex].length;
    while (offset >= this.chunkStart + this.chunks[this.chunkIndex].length) {
      this.chunkStart += this.chunks[this.chunkIndex++].length;
    }
    return this.chunks[this.chunkIndex];
  }
}
