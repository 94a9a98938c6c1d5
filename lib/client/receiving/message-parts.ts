import { MessageReader } from '../../codec/message-reader.js';
import type { Message, MessageHeader, MessageId } from '../../codec/message.js';
import { tryReading } from '../../codec/printable.js';
import { mergeEntries } from '../../codec/typing.js';

/** The header of a message of which only the first bytes are at hand. It is the shortest start that reads as a whole. */
export function headerIn(firstBytes: Buffer): MessageHeader {
  for (let length = 1; length <= firstBytes.length; length++) {
    const header = tryReading(() => new MessageReader(firstBytes.subarray(0, length), {}).header());
    if (header) return header;
  }
  return {};
}

/** A copy that had to take a new id, with the id of its original back in place. */
export function withOriginalId(message: Message, property: string | undefined): Message {
  const messageId = property === undefined ? undefined : (message.applicationProperties?.[property] as MessageId);
  if (messageId === undefined) return message;
  const others = mergeEntries(message.applicationProperties, { [property!]: undefined });
  return { ...message, messageId, applicationProperties: Object.keys(others).length > 0 ? others : undefined };
}
