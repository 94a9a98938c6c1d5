import { DecodeError, describeFrame, FrameReader, PROTOCOL_HEADERS, ProtocolError } from '../../../lib/engine/index.js';
import { SCHEMA_BY_KIND, SCHEMAS } from '../../../lib/frames/schemas.js';
import { acceptsInPiecesToo } from '../checks.mjs';
import { cutUp, mutateBytes } from '../mutations.mjs';
import { uint32, Wire } from '../wire.mjs';

const BODIES = SCHEMAS.filter(({ code }) => code <= 0x18 || code >= 0x40);

function composite(wire, { kind, code, fields }) {
  const { dice } = wire;
  const values = fields.map(({ type, mandatory }) => {
    if (!mandatory && dice.oneIn(2)) return wire.typed('null');
    if (Array.isArray(type)) return composite(wire, SCHEMA_BY_KIND.get(dice.pick(type)));
    if (typeof type === 'string') return wire.typed(type);
    return Buffer.of({ boolean: 0x56, ubyte: 0x50, uint: 0x52 }[type.type], wire.claim(dice.below(type.names.length)));
  });
  if (wire.slips()) values.push(wire.any());
  const count = dice.oneIn(6) ? dice.below(values.length + 1) : values.length;
  return wire.described(code, `amqp:${kind}:list`, wire.list(values.slice(0, count)));
}

function frame(wire) {
  const { dice } = wire;
  if (wire.slips()) return PROTOCOL_HEADERS.amqp;
  const schema = dice.pick(BODIES);
  const extension = dice.bytes(dice.oneIn(10) ? 4 : 0);
  const body = dice.oneIn(20) ? [] : [composite(wire, schema)];
  if (body.length > 0 && schema.kind === 'transfer') body.push(Buffer.alloc(dice.oneIn(30) ? 20_000 : dice.below(40)));
  const offset = wire.claim(2 + extension.length / 4);
  const rest = Buffer.concat([
    Buffer.of(offset, wire.claim(Number(schema.code >= 0x40))),
    dice.bytes(2),
    extension,
    ...body,
  ]);
  return Buffer.concat([uint32(wire.claim(4 + rest.length)), rest]);
}

export function generate(dice) {
  const wire = new Wire(dice);
  const header = PROTOCOL_HEADERS[dice.pick(['amqp', 'sasl'])];
  return cutUp(dice, mutateBytes(dice, Buffer.concat([header, frame(wire), ...dice.some(1, () => frame(wire))])));
}

export function check(pieces) {
  return acceptsInPiecesToo([DecodeError, ProtocolError], pieces, (input) => {
    const lines = [];
    const onFrame = (channel, body, payload) => lines.push(describeFrame({ channel, body, payload }));
    const reader = new FrameReader({ onHeader: (protocol) => lines.push(protocol), onFrame }, 128 * 1024);
    for (const piece of input) reader.push(piece);
    return lines;
  });
}
