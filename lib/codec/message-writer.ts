import type { CodecOptions } from './described.js';
import { EncodeError } from './errors.js';
import { Code, type AmqpType } from './format-codes.js';
import { Section, type Message } from './message.js';
import { fits, isBytes, naturalTypeOf } from './typing.js';
import type { ValueWriter } from './value-writer.js';
import { encodeWith } from './values.js';

/** Encodes a message as the payload of a transfer. A message without a body gets a null value, as one is required. */
export function encodeMessage(message: Message, options?: CodecOptions): Buffer {
  return encodeWith(writeMessage, message, options);
}

/** The number of bytes that a message takes on the wire, without frames. */
export function encodedSizeOf(message: Message, options?: CodecOptions): number {
  return encodeMessage(message, options).length;
}

/** Encodes the sections that come before the body, for a message whose body is streamed. */
export function encodeMessageHead(message: Message, options?: CodecOptions): Buffer {
  return encodeWith(writeHead, message, options);
}

export function encodeFooter(footer: Record<string, unknown>, options?: CodecOptions): Buffer {
  return encodeWith((writer) => writeMap(writer, Section.footer, 'footer', footer), undefined, options);
}

/** What comes before `size` bytes to make them a data section. */
export function dataSectionPrefix(size: number): Buffer {
  const prefix = Buffer.from([Code.described, Code.smallUlong, Section.data, Code.binary32, 0, 0, 0, 0]);
  prefix.writeUInt32BE(size, 4);
  return prefix;
}

function writeMessage(writer: ValueWriter, message: Message): void {
  writeHead(writer, message);
  writeBody(writer, message);
  writeMap(writer, Section.footer, 'footer', message.footer);
}

function writeHead(writer: ValueWriter, message: Message): void {
  writeHeader(writer, message);
  writeMap(writer, Section.deliveryAnnotations, 'deliveryAnnotations', message.deliveryAnnotations);
  writeMap(writer, Section.messageAnnotations, 'messageAnnotations', message.messageAnnotations);
  writeProperties(writer, message);
  writeMap(writer, Section.applicationProperties, 'applicationProperties', message.applicationProperties);
}

function writeHeader(writer: ValueWriter, message: Message): void {
  const { durable, priority, ttl, firstAcquirer, deliveryCount } = message;
  if ((durable ?? priority ?? ttl ?? firstAcquirer ?? deliveryCount) === undefined) return;
  writer.descriptor(Section.header);
  const mark = writer.beginCompound();
  let count = writeField(writer, 0, 0, 'durable', 'boolean', durable);
  count = writeField(writer, count, 1, 'priority', 'ubyte', priority);
  count = writeField(writer, count, 2, 'ttl', 'uint', ttl);
  count = writeField(writer, count, 3, 'firstAcquirer', 'boolean', firstAcquirer);
  count = writeField(writer, count, 4, 'deliveryCount', 'uint', deliveryCount);
  writer.endCompound(Code.list8, mark, count);
}

function writeProperties(writer: ValueWriter, message: Message): void {
  const start = writer.length;
  writer.descriptor(Section.properties);
  const mark = writer.beginCompound();
  let count = writeField(writer, 0, 0, 'messageId', idTypeOf(message.messageId), message.messageId);
  count = writeField(writer, count, 1, 'userId', 'binary', message.userId);
  count = writeField(writer, count, 2, 'to', 'string', message.to);
  count = writeField(writer, count, 3, 'subject', 'string', message.subject);
  count = writeField(writer, count, 4, 'replyTo', 'string', message.replyTo);
  count = writeField(writer, count, 5, 'correlationId', idTypeOf(message.correlationId), message.correlationId);
  count = writeField(writer, count, 6, 'contentType', 'symbol', message.contentType);
  count = writeField(writer, count, 7, 'contentEncoding', 'symbol', message.contentEncoding);
  count = writeField(writer, count, 8, 'absoluteExpiryTime', 'timestamp', message.absoluteExpiryTime);
  count = writeField(writer, count, 9, 'creationTime', 'timestamp', message.creationTime);
  count = writeField(writer, count, 10, 'groupId', 'string', message.groupId);
  count = writeField(writer, count, 11, 'groupSequence', 'uint', message.groupSequence);
  count = writeField(writer, count, 12, 'replyToGroupId', 'string', message.replyToGroupId);
  writer.endCompound(Code.list8, mark, count);
  if (count === 0) writer.truncate(start);
}

function idTypeOf(id: unknown): AmqpType {
  if (typeof id === 'number' || typeof id === 'bigint') return 'ulong';
  if (typeof id !== 'object') return 'string';
  return naturalTypeOf(id) === 'uuid' ? 'uuid' : 'binary';
}

/** Writes a present field after nulls for the absent ones before it, and returns how many the list then has. */
function writeField(
  writer: ValueWriter,
  count: number,
  index: number,
  name: string,
  type: AmqpType,
  value: unknown,
): number {
  if (value === undefined || value === null) return count;
  for (let absent = count; absent < index; absent++) writer.uint8(Code.null);
  if (typeof value === 'string' && (type === 'string' || type === 'symbol')) {
    writer.text(type === 'string' ? Code.string8 : Code.symbol8, value);
  } else if (fits(type, value)) {
    writer.value(value, type);
  } else {
    throw new EncodeError(`The message's ${name} does not fit its AMQP type, ${type}`);
  }
  return index + 1;
}

function writeMap(writer: ValueWriter, section: number, name: string, entries: object | undefined): void {
  if (entries === undefined || entries === null) return;
  if (typeof entries !== 'object' || Array.isArray(entries)) {
    throw new EncodeError(`The message's ${name} must be an object`);
  }
  writer.descriptor(section);
  try {
    writer.map(entries, section === Section.applicationProperties ? 'string' : 'symbol');
  } catch (error) {
    throw error instanceof EncodeError ? new EncodeError(`In the message's ${name}: ${error.message}`) : error;
  }
}

function writeBody(writer: ValueWriter, message: Message): void {
  const { body, bodyType = isBytes(body) ? 'data' : 'value' } = message;
  if (bodyType === 'value') {
    writer.descriptor(Section.value);
    writer.value(body, message.valueType);
  } else if (bodyType === 'data' && typeof body === 'string') {
    writer.descriptor(Section.data);
    writer.text(Code.binary8, body);
  } else if (bodyType === 'data' && isBytes(body)) {
    forEachSection(message, body.length, (start, end) => {
      writer.descriptor(Section.data);
      writer.binary(end - start === body.length ? body : body.subarray(start, end));
    });
  } else if (bodyType === 'sequence' && Array.isArray(body)) {
    forEachSection(message, body.length, (start, end) => {
      writer.descriptor(Section.sequence);
      const mark = writer.beginCompound();
      writer.endCompound(Code.list8, mark, writer.elements(body, start, end));
    });
  } else {
    throw new EncodeError(
      "The message's body does not match its bodyType: data takes bytes or text, sequence an array",
    );
  }
}

function forEachSection({ sectionLengths }: Message, total: number, write: (start: number, end: number) => void): void {
  // Lengths that no longer add up belong to a body that was replaced.
  if (!sectionLengths?.length || sectionLengths.reduce((sum, length) => sum + length) !== total) return write(0, total);
  let start = 0;
  for (const length of sectionLengths) write(start, (start += length));
}
