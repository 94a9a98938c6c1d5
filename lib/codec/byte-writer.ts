import { giveBackSlabOf, isSingleUse, takeSlab } from './slabs.js';
import { NO_BYTES, viewOf } from './views.js';

/** Appends bytes to a slab. `take` hands out what was written without a copy and goes on in the rest of the slab. */
export class ByteWriter {
  buffer: Buffer = NO_BYTES;
  position = 0;
  private start = 0;
  private memory: ArrayBufferLike = NO_BYTES.buffer;

  /** Bytes written since the last `take`. Unlike `position`, it stays valid when the slab is replaced. */
  get length(): number {
    return this.position - this.start;
  }

  /** Where in `buffer` an earlier `length` lies now. */
  positionOf(mark: number): number {
    return this.start + mark;
  }

  reserve(size: number): void {
    if (this.position + size > this.buffer.length) this.grow(size);
  }

  /** Makes room for `size` bytes and returns where they go in `buffer`. */
  claim(size: number): number {
    this.reserve(size);
    const at = this.position;
    this.position = at + size;
    return at;
  }

  uint8(value: number): void {
    const at = this.claim(1);
    this.buffer[at] = value;
  }

  uint16(value: number): void {
    const at = this.claim(2);
    this.buffer[at] = value >>> 8;
    this.buffer[at + 1] = value;
  }

  uint32(value: number): void {
    this.setUint32(this.claim(4), value);
  }

  uint64(value: bigint): void {
    const at = this.claim(8);
    this.buffer.writeBigUInt64BE(BigInt.asUintN(64, value), at);
  }

  setUint32(at: number, value: number): void {
    const buffer = this.buffer;
    buffer[at] = value >>> 24;
    buffer[at + 1] = value >>> 16;
    buffer[at + 2] = value >>> 8;
    buffer[at + 3] = value;
  }

  bytes(value: Uint8Array): void {
    const at = this.claim(value.length);
    this.buffer.set(value, at);
  }

  utf8(text: string): void {
    const length = text.length;
    this.reserve(length < 4096 ? length * 3 : Buffer.byteLength(text));
    const { buffer, position } = this;
    // For short ASCII text a loop is cheaper than the call into the runtime.
    if (length <= 32) {
      let index = 0;
      for (; index < length; index++) {
        const code = text.charCodeAt(index);
        if (code > 0x7f) break;
        buffer[position + index] = code;
      }
      if (index === length) {
        this.position = position + length;
        return;
      }
    }
    this.position = position + buffer.write(text, position);
  }

  /** Opens a gap of `size` bytes at an earlier `length`. */
  insertGap(mark: number, size: number): void {
    const end = this.claim(size);
    const at = this.positionOf(mark);
    this.buffer.copyWithin(at + size, at, end);
  }

  /** Forgets everything written after an earlier `length`. */
  truncate(mark: number): void {
    this.position = this.start + mark;
  }

  take(): Buffer {
    const written = viewOf(this.memory, this.start, this.length);
    this.start = this.position;
    if (isSingleUse(this.buffer.length)) this.moveTo(NO_BYTES.buffer);
    return written;
  }

  /** Lets later bytes go where `taken` lies, which may still be in the processor's cache. Nothing may read it any more. */
  recycle(taken: Buffer): void {
    const isLatest =
      this.length === 0 && taken.byteOffset + taken.length === this.start && taken.buffer === this.memory;
    if (isLatest) this.start = this.position = taken.byteOffset;
    else giveBackSlabOf(taken);
  }

  private grow(size: number): void {
    this.moveTo(takeSlab(Math.max(this.length * 2, this.length + size + 1024)));
  }

  private moveTo(slab: ArrayBufferLike): void {
    const buffer = viewOf(slab, 0, slab.byteLength);
    this.position = this.buffer.copy(buffer, 0, this.start, this.position);
    this.start = 0;
    this.buffer = buffer;
    this.memory = slab;
  }
}
