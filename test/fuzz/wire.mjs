// Writes AMQP encodings (AMQP 1.0, part 1.6) without the package's writer, so that sizes, counts and types can lie.

const FIXED_WIDTHS = [0, 1, 2, 4, 8, 16];
const CODES = {
  null: [0x40],
  boolean: [0x41, 0x42, 0x56],
  ubyte: [0x50],
  ushort: [0x60],
  uint: [0x43, 0x52, 0x70],
  ulong: [0x44, 0x53, 0x80],
  signed: [0x51, 0x54, 0x55, 0x61, 0x71, 0x81],
  fraction: [0x72, 0x82, 0x74, 0x84, 0x94],
  char: [0x73],
  timestamp: [0x83],
  uuid: [0x98],
  binary: [0xa0, 0xb0],
  string: [0xa1, 0xb1],
  symbol: [0xa3, 0xb3],
};
const SCALARS = Object.keys(CODES);
const COMPOUNDS = ['list', 'map', 'array', 'described'];
const WORDS = ['', 'a', 'b', '1', 'x-opt-key', '__proto__', 'constructor', 'toJSON', 'length', 'gr\u00fc\u00df', '"\n'];
const LIES = [0, 1, 2, 0x7f, 0xff, 0x100, 0xffff, 0x10001, 0x7fffffff, 0x80000000, 0xffffffff];

const concat = (...parts) => Buffer.concat(parts.map((part) => (typeof part === 'number' ? Buffer.of(part) : part)));

export function uint32(number) {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeUInt32BE(number >>> 0);
  return bytes;
}

export class Wire {
  /** One in `rarity` of its choices is wrong. */
  constructor(dice, rarity = dice.pick([15, 60, 300, 2 ** 30])) {
    this.dice = dice;
    this.rarity = rarity;
  }

  slips() {
    return this.dice.oneIn(this.rarity);
  }

  claim(truth) {
    return this.slips() ? this.dice.pick([truth - 1, truth + 1, this.dice.pick(LIES)]) : truth;
  }

  any(depth = 3) {
    if (depth > 0 && this.dice.oneIn(400)) return this.tower();
    return this.typed(this.dice.pick(depth > 0 && this.dice.oneIn(2) ? COMPOUNDS : SCALARS), depth);
  }

  /** A value of this type, or by a slip of another. */
  typed(type, depth = 2) {
    const { dice } = this;
    if (this.slips()) return dice.oneIn(5) ? dice.bytes(1) : this.any(depth - 1);
    if (type === 'list') return this.list(dice.some(4, () => this.any(depth - 1)));
    if (type === 'map') return this.map(() => (dice.oneIn(4) ? this.any(depth - 1) : this.typed('string')), depth);
    if (type === 'fields') return this.map(() => this.typed('symbol'), depth);
    if (type === 'described') return concat(0, this.any(depth - 1), this.any(depth - 1));
    if (type === 'array') return this.array(dice.pick(CODES[dice.pick(SCALARS)]), depth);
    if (type === 'symbols') return dice.oneIn(2) ? this.typed('symbol') : this.array(0xa3, 0);
    const code = dice.pick(CODES[type]);
    return concat(code, this.contentOf(code));
  }

  contentOf(code) {
    const { dice } = this;
    if (code === 0x73 && !this.slips()) return uint32(dice.below(0x110000));
    if (code < 0xa0) return dice.bytes(FIXED_WIDTHS[(code >> 4) - 4]);
    const content = (code & 0x0f) === 0 || this.slips() ? dice.bytes(dice.below(20)) : Buffer.from(dice.pick(WORDS));
    return concat(this.sizeField(code, content.length), content);
  }

  sizeField(code, truth) {
    return code & 0x10 ? uint32(this.claim(truth)) : Buffer.of(this.claim(truth));
  }

  compound(narrowCode, count, content) {
    const code = content.length > 254 || count > 255 || this.dice.oneIn(4) ? narrowCode | 0x10 : narrowCode;
    const counted = this.sizeField(code, count);
    return concat(code, this.sizeField(code, counted.length + content.length), counted, content);
  }

  list(items) {
    return items.length === 0 && this.dice.oneIn(2)
      ? concat(0x45)
      : this.compound(0xc0, items.length, concat(...items));
  }

  map(key, depth) {
    const pairs = this.dice.some(3, () => concat(key(), this.any(depth - 1)));
    return this.compound(0xc1, 2 * pairs.length, concat(...pairs));
  }

  array(code, depth) {
    const descriptors = depth > 0 ? this.dice.some(2, () => concat(0, this.any(depth - 1))) : [];
    const elements = this.dice.some(4, () => this.contentOf(code));
    return this.compound(0xe0, elements.length, concat(...descriptors, code, ...elements));
  }

  /** A value behind a descriptor, which is given by its code or by its name. */
  described(code, name, value) {
    const forms = [
      () => concat(0x53, this.claim(code)),
      () => concat(0x80, uint32(0), uint32(this.claim(code))),
      () => concat(0xa3, name.length, Buffer.from(name)),
    ];
    return concat(0, this.dice.pick(forms)(), value);
  }

  /** One way of nesting, over and over, to either side of the limit. */
  tower() {
    const honest = new Wire(this.dice, 2 ** 30);
    const wrap = this.dice.pick([
      (inner) => honest.list([inner]),
      (inner) => honest.compound(0xc1, 2, concat(inner, 0x40)),
      (inner) => honest.compound(0xc1, 2, concat(0x40, inner)),
      (inner) => honest.compound(0xe0, 1, inner),
      (inner) => honest.compound(0xe0, 3, concat(0, inner, 0x40)),
      (inner) => concat(0, inner, 0x40),
      (inner) => concat(0, 0x44, inner),
    ]);
    let value = honest.any(0);
    for (let levels = this.dice.pick([10, 45, 95, 101]); levels > 0; levels--) value = wrap(value);
    return value;
  }
}
