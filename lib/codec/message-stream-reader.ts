import type { CodecOptions } from './described.js';
import { DecodeError } from './errors.js';
import { Code, TYPE_OF_CODE } from './format-codes.js';
import { decodeMessage, readSectionCode } from './message-reader.js';
import { Section, type Message } from './message.js';
import { unexpectedCode, ValueReader } from './value-reader.js';

/** A section whose descriptor, format code and size are not readable within this many bytes is broken. */
const LONGEST_PREFIX = 512;

/** What a {@link MessageStreamReader} finds, in order. */
export interface MessageStreamHandler {
  /** The sections before the body. A value or sequence body cannot be streamed, and comes here whole. */
  onHead(message: Message): void;
  onData(chunk: Buffer): void;
  onEnd(footer: Record<string, unknown> | undefined): void;
}

/** Reads a message while it arrives. The bytes of data sections pass through; other sections are held, to a limit. */
export class MessageStreamReader {
  private unread: Buffer[] = [];
  private unreadSize = 0;
  /** How many unread bytes it takes to get further. */
  private needed = 1;
  private dataLeft = 0;
  private sections: Buffer[] = [];
  private heldSize = 0;
  private inBody = false;

  constructor(
    private readonly handler: MessageStreamHandler,
    private readonly maxHeldSize: number,
    private readonly options?: CodecOptions,
  ) {}

  push(chunk: Buffer): void {
    this.unread.push(chunk);
    this.unreadSize += chunk.length;
    if (this.unreadSize >= this.needed) this.readSections(false);
  }

  end(): void {
    this.readSections(true);
    if (this.dataLeft > 0 || this.unreadSize > 0) throw new DecodeError('The message ends inside a section');
    const rest = decodeMessage(this.sections, this.options);
    if (!this.inBody) this.handler.onHead(rest);
    else if ('body' in rest) throw new DecodeError('The message mixes different kinds of body section');
    this.handler.onEnd(rest.footer);
  }

  private readSections(isComplete: boolean): void {
    let bytes = this.unread.length === 1 ? this.unread[0] : Buffer.concat(this.unread);
    this.needed = 1;
    while (bytes.length > 0) {
      const used = this.dataLeft > 0 ? this.passData(bytes) : this.readSection(bytes, isComplete);
      if (used === 0) break;
      bytes = bytes.subarray(used);
    }
    this.unread = bytes.length > 0 ? [bytes] : [];
    this.unreadSize = bytes.length;
  }

  private passData(bytes: Buffer): number {
    const size = Math.min(this.dataLeft, bytes.length);
    this.dataLeft -= size;
    this.handler.onData(bytes.subarray(0, size));
    return size;
  }

  /** Returns the bytes it used, or 0 if it needs more. */
  private readSection(bytes: Buffer, isComplete: boolean): number {
    const reader = new ValueReader(bytes);
    let section: number, code: number, size: number;
    try {
      section = readSectionCode(reader);
      for (code = reader.uint8(); code === Code.described; code = reader.uint8()) reader.skipValue();
      size = reader.sizeAfter(code);
    } catch (error) {
      if (isComplete || bytes.length >= LONGEST_PREFIX) throw error;
      this.needed = bytes.length + 1;
      return 0;
    }
    if (section === Section.data) {
      if (TYPE_OF_CODE[code] !== 'binary') throw unexpectedCode(code, 'binary in a data section');
      this.beginData(size);
      return reader.offset;
    }
    const end = reader.offset + size;
    if (this.heldSize + end > this.maxHeldSize) {
      throw new DecodeError(`The parts of the message that cannot be streamed exceed ${this.maxHeldSize} bytes`);
    }
    if (end > bytes.length) {
      this.needed = end;
      return 0;
    }
    this.heldSize += end;
    this.sections.push(bytes.subarray(0, end));
    return end;
  }

  private beginData(size: number): void {
    this.dataLeft = size;
    if (this.inBody) return;
    this.inBody = true;
    this.handler.onHead(decodeMessage(this.sections.splice(0), this.options));
  }
}
