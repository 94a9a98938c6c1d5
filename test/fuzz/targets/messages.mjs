import { MessageReader } from '../../../lib/codec/message-reader.js';
import { MessageStreamReader } from '../../../lib/codec/message-stream-reader.js';
import { DecodeError, decodeMessage, encodeMessage, unpackBatch } from '../../../lib/engine/index.js';
import { decodePayload } from '../../../lib/payload/payload-decoder.js';
import { accepts, acceptsInPiecesToo } from '../checks.mjs';
import { cutUp, mutateBytes } from '../mutations.mjs';
import { Wire } from '../wire.mjs';

const HEADER = 'boolean ubyte uint boolean uint'.split(' ');
const PROPERTIES = 'id binary string string string id symbol symbol timestamp timestamp string uint string'.split(' ');
const IGNORING = { onHead() {}, onData() {}, onEnd() {} };

export function generate(dice) {
  const wire = new Wire(dice);
  const field = (type) => wire.typed(type === 'id' ? dice.pick(['string', 'ulong', 'uuid', 'binary']) : type);
  const fields = (types) =>
    wire.list(types.slice(0, dice.below(types.length + 1)).map((type) => field(dice.oneIn(2) ? 'null' : type)));
  const data = () => wire.described(0x75, 'amqp:data:binary', wire.typed('binary'));
  const sequence = () => wire.described(0x76, 'amqp:amqp-sequence:list', wire.typed('list'));
  const value = () => wire.described(0x77, 'amqp:amqp-value:*', wire.any());
  const sections = [
    () => wire.described(0x70, 'amqp:header:list', fields(HEADER)),
    () => wire.described(0x71, 'amqp:delivery-annotations:map', wire.typed('fields')),
    () => wire.described(0x72, 'amqp:message-annotations:map', wire.typed('fields')),
    () => wire.described(0x73, 'amqp:properties:list', fields(PROPERTIES)),
    () =>
      wire.described(
        0x74,
        'amqp:application-properties:map',
        wire.map(() => wire.typed('string'), 1),
      ),
    ...dice.pick([[data], [data, data], [sequence, sequence], [value]]),
    () => wire.described(0x78, 'amqp:footer:map', wire.typed('fields')),
  ];
  const parts = sections.filter(() => dice.oneIn(2)).map((make) => (wire.slips() ? dice.pick(sections) : make)());
  return cutUp(dice, mutateBytes(dice, Buffer.concat(parts)));
}

export function check(pieces) {
  const readsOfParts = [
    () => decodePayload(new MessageReader(pieces).toEssentials(), 65_536),
    () => new MessageReader(pieces).messageId(),
    () => new MessageReader(pieces).findApplicationProperties(['a']),
    () => unpackBatch(decodeMessage(pieces)),
    () => {
      const reader = new MessageStreamReader(IGNORING, 4096);
      for (const piece of pieces) reader.push(piece);
      reader.end();
    },
  ];
  if (accepts([DecodeError], () => new MessageReader(pieces)))
    readsOfParts.forEach((read) => accepts([DecodeError], read));
  else accepts([DecodeError], readsOfParts.at(-1));
  // Whatever was read must be writable, or it could not be copied to a dead-letter queue.
  return acceptsInPiecesToo([DecodeError], pieces, (input) => encodeMessage(decodeMessage(input)));
}
