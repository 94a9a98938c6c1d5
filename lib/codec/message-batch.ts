import type { CodecOptions } from './described.js';
import { EncodeError } from './errors.js';
import { decodeMessage } from './message-reader.js';
import { dataSectionPrefix, encodeMessage, encodeMessageHead } from './message-writer.js';
import type { Message } from './message.js';

/** The message format of a batch: an envelope with one encoded message in each data section. */
export const BATCH_MESSAGE_FORMAT = 0x80013700;

/**
 * Packs messages, in order, into as few batches of at most `maxSize` bytes as they need. Each envelope has the
 * header, annotations and properties of its first message, because brokers route a batch by those.
 */
export function encodeBatches(messages: readonly Message[], maxSize: number, options?: CodecOptions): Buffer[] {
  const batches: Buffer[][] = [];
  let size = 0;
  for (const [index, message] of messages.entries()) {
    const encoded = encodeMessage(message, options);
    const prefix = dataSectionPrefix(encoded.length);
    const sectionSize = prefix.length + encoded.length;
    if (batches.length === 0 || size + sectionSize > maxSize) {
      const envelope = encodeMessageHead({ ...message, applicationProperties: undefined }, options);
      size = envelope.length;
      if (size + sectionSize > maxSize) {
        throw new EncodeError(
          `Message ${index} takes ${size + sectionSize} bytes in a batch; the limit is ${maxSize}`,
          {
            condition: 'amqp:link:message-size-exceeded',
          },
        );
      }
      batches.push([envelope]);
    }
    batches[batches.length - 1].push(prefix, encoded);
    size += sectionSize;
  }
  return batches.map((parts) => Buffer.concat(parts));
}

/** The messages inside a decoded batch. */
export function unpackBatch({ body, sectionLengths }: Message, options?: CodecOptions): Message[] {
  if (!Buffer.isBuffer(body)) return [];
  let start = 0;
  return (sectionLengths ?? [body.length]).map((size) => decodeMessage(body.subarray(start, (start += size)), options));
}
