import type { Chunks } from './byte-cursor.js';
import type { CodecOptions } from './described.js';
import { DecodeError } from './errors.js';
import { Code, TYPE_OF_CODE, type AmqpType } from './format-codes.js';
import { Section, SECTION_BY_NAME, type Message, type MessageHeader, type MessageId } from './message.js';
import { hintFor, unexpectedCode, ValueReader } from './value-reader.js';
import { scanMapAt } from './values.js';

const ABSENT = -1;

/** Decodes the payload of a transfer. Binary values share memory with the input. */
export function decodeMessage(bytes: Chunks, options?: CodecOptions): Message {
  return new MessageReader(bytes, options).toMessage();
}

/** Reads a section's descriptor and returns its code. */
export function readSectionCode(reader: ValueReader): number {
  const first = reader.uint8();
  if (first !== Code.described) throw unexpectedCode(first, 'a message section');
  const descriptor = reader.descriptor();
  const section = typeof descriptor === 'number' ? descriptor : (SECTION_BY_NAME.get(descriptor) ?? 0);
  if (section < Section.header || section > Section.footer) throw new DecodeError('The message has an unknown section');
  return section;
}

/** Finds the sections of an encoded message, and decodes a section or a field only when it is asked for. */
export class MessageReader {
  private readonly reader: ValueReader;
  private headerAt = ABSENT;
  private deliveryAnnotationsAt = ABSENT;
  private messageAnnotationsAt = ABSENT;
  private propertiesAt = ABSENT;
  private applicationPropertiesAt = ABSENT;
  private footerAt = ABSENT;
  private bodyAt = ABSENT;
  private bodySection = 0;
  private laterBodiesAt: number[] | undefined = undefined;

  constructor(bytes: Chunks, options?: CodecOptions) {
    const reader = (this.reader = new ValueReader(bytes));
    reader.describedTypes = options?.describedTypes;
    let seen = 0;
    while (reader.remaining > 0) {
      const section = readSectionCode(reader);
      const bit = 1 << (section - Section.header);
      if (seen & bit && section !== Section.data && section !== Section.sequence) {
        throw new DecodeError('The message repeats a section that may appear once');
      }
      seen |= bit;
      this.locate(section, reader.offset);
      reader.skipValue();
    }
  }

  toMessage(): Message {
    const message: Message = {};
    if (this.headerAt !== ABSENT) this.readHeader(message);
    if (this.propertiesAt !== ABSENT) this.readProperties(message, true);
    const applicationProperties = this.recordAt(this.applicationPropertiesAt, 'string');
    if (applicationProperties) message.applicationProperties = applicationProperties;
    const messageAnnotations = this.recordAt(this.messageAnnotationsAt, 'symbol');
    if (messageAnnotations) message.messageAnnotations = messageAnnotations;
    const deliveryAnnotations = this.recordAt(this.deliveryAnnotationsAt, 'symbol');
    if (deliveryAnnotations) message.deliveryAnnotations = deliveryAnnotations;
    const footer = this.recordAt(this.footerAt, 'symbol');
    if (footer) message.footer = footer;
    if (this.bodyAt !== ABSENT) this.readBody(message);
    return message;
  }

  /** The properties and the body: all that routing a message and reading its payload take. The id is left out. */
  toEssentials(): Message {
    const message: Message = {};
    if (this.propertiesAt !== ABSENT) this.readProperties(message, false);
    if (this.bodyAt !== ABSENT) this.readBody(message);
    return message;
  }

  header(): MessageHeader {
    const header: Message = {};
    if (this.headerAt !== ABSENT) this.readHeader(header);
    return header;
  }

  messageId(): MessageId | undefined {
    if (this.propertiesAt === ABSENT) return undefined;
    const count = this.openList(this.propertiesAt);
    const end = this.reader.compoundEnd;
    const code = count > 0 ? this.reader.uint8() : Code.null;
    const id = code === Code.null ? undefined : this.id(code);
    this.reader.closeCompound(end);
    return id;
  }

  /** The application properties with these keys, or `undefined` when the message has none at all. */
  findApplicationProperties(keys: readonly string[]): Record<string, unknown> | undefined {
    if (this.codeAt(this.applicationPropertiesAt) === Code.null) return undefined;
    this.reader.seek(this.applicationPropertiesAt);
    return scanMapAt(this.reader, keys);
  }

  private locate(section: number, offset: number): void {
    if (section === Section.header) this.headerAt = offset;
    else if (section === Section.properties) this.propertiesAt = offset;
    else if (section === Section.applicationProperties) this.applicationPropertiesAt = offset;
    else if (section === Section.messageAnnotations) this.messageAnnotationsAt = offset;
    else if (section === Section.deliveryAnnotations) this.deliveryAnnotationsAt = offset;
    else if (section === Section.footer) this.footerAt = offset;
    else if (section === this.bodySection) (this.laterBodiesAt ??= []).push(offset);
    else if (this.bodySection !== 0) throw new DecodeError('The message mixes different kinds of body section');
    else {
      this.bodySection = section;
      this.bodyAt = offset;
    }
  }

  private codeAt(offset: number): number {
    if (offset === ABSENT) return Code.null;
    this.reader.seek(offset);
    return this.reader.uint8();
  }

  private openList(offset: number): number {
    return this.reader.openCompound(this.codeAt(offset), 'list');
  }

  private recordAt(offset: number, keyType: 'string' | 'symbol'): Record<string, unknown> | undefined {
    const code = this.codeAt(offset);
    return code === Code.null ? undefined : this.reader.recordAfter(code, keyType);
  }

  private field<Value>(code: number, type: AmqpType, name: string): Value {
    if (TYPE_OF_CODE[code] !== type) throw unexpectedCode(code, `${type} for the message's ${name}`);
    return this.reader.valueAfter(code) as Value;
  }

  private id(code: number): MessageId {
    const id = this.reader.valueAfter(code);
    const type = TYPE_OF_CODE[code];
    // Some clients write an integer id with a signed or narrower type than the ulong that the specification asks for.
    const isInteger = (typeof id === 'bigint' || Number.isSafeInteger(id)) && (id as number) >= 0;
    if (isInteger) return BigInt(id as number);
    if (typeof id === 'string' || type === 'uuid' || type === 'binary') return id as MessageId;
    throw unexpectedCode(code, 'a string, ulong, uuid or binary id');
  }

  private readHeader(message: Message): void {
    const reader = this.reader;
    const count = Math.min(this.openList(this.headerAt), 5);
    const end = reader.compoundEnd;
    for (let index = 0; index < count; index++) {
      const code = reader.uint8();
      if (code === Code.null) continue;
      if (index === 0) message.durable = this.field(code, 'boolean', 'durable');
      else if (index === 1) message.priority = this.field(code, 'ubyte', 'priority');
      else if (index === 2) message.ttl = this.field(code, 'uint', 'ttl');
      else if (index === 3) message.firstAcquirer = this.field(code, 'boolean', 'firstAcquirer');
      else message.deliveryCount = this.field(code, 'uint', 'deliveryCount');
    }
    reader.closeCompound(end);
  }

  private readProperties(message: Message, withId: boolean): void {
    const reader = this.reader;
    const count = Math.min(this.openList(this.propertiesAt), 13);
    const end = reader.compoundEnd;
    for (let index = 0; index < count; index++) {
      const code = reader.uint8();
      if (code === Code.null) continue;
      if (index === 0 && !withId) reader.skip(reader.sizeAfter(code));
      else if (index === 0) message.messageId = this.id(code);
      else if (index === 1) message.userId = this.field(code, 'binary', 'userId');
      else if (index === 2) message.to = reader.nameAfter(code);
      else if (index === 3) message.subject = reader.nameAfter(code);
      else if (index === 4) message.replyTo = reader.nameAfter(code);
      else if (index === 5) message.correlationId = this.id(code);
      else if (index === 6) message.contentType = reader.nameAfter(code);
      else if (index === 7) message.contentEncoding = reader.nameAfter(code);
      else if (index === 8) message.absoluteExpiryTime = this.field(code, 'timestamp', 'absoluteExpiryTime');
      else if (index === 9) message.creationTime = this.field(code, 'timestamp', 'creationTime');
      else if (index === 10) message.groupId = reader.nameAfter(code);
      else if (index === 11) message.groupSequence = this.field(code, 'uint', 'groupSequence');
      else message.replyToGroupId = reader.nameAfter(code);
    }
    reader.closeCompound(end);
  }

  private readBody(message: Message): void {
    if (this.bodySection === Section.value) return this.readValueBody(message);
    if (this.bodySection === Section.data && !this.laterBodiesAt) {
      message.body = this.dataAt(this.bodyAt);
      return;
    }
    const offsets = [this.bodyAt, ...(this.laterBodiesAt ?? [])];
    let lengths: number[];
    if (this.bodySection === Section.data) {
      const sections = offsets.map((offset) => this.dataAt(offset));
      lengths = sections.map((section) => section.length);
      message.body = Buffer.concat(sections);
    } else {
      const list: unknown[] = [];
      lengths = offsets.map((offset) => -list.length + this.reader.listInto(list, this.codeAt(offset)).length);
      message.body = list;
      message.bodyType = 'sequence';
    }
    if (lengths.length > 1) message.sectionLengths = lengths;
  }

  private dataAt(offset: number): Buffer {
    return this.field(this.codeAt(offset), 'binary', 'data section');
  }

  private readValueBody(message: Message): void {
    const code = this.codeAt(this.bodyAt);
    message.body = this.reader.valueAfter(code);
    const hint = hintFor(code, message.body);
    if (hint) message.valueType = hint;
    if (TYPE_OF_CODE[code] === 'binary') message.bodyType = 'value';
  }
}
