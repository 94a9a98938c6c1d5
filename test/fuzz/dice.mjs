/** Draws for one input. They depend on the seed and the input's number alone, so that any input can be made again. */
export class Dice {
  constructor(seed, index) {
    this.state = Math.imul(seed, 0x632be5ab) ^ Math.imul(index + 1, 0x85ebca6b);
    this.state = this.uint32();
  }

  uint32() {
    let mixed = (this.state = (this.state + 0x9e3779b9) | 0);
    mixed = Math.imul(mixed ^ (mixed >>> 16), 0x21f0aaad);
    mixed = Math.imul(mixed ^ (mixed >>> 15), 0x735a2d97);
    return (mixed ^ (mixed >>> 15)) >>> 0;
  }

  below(limit) {
    return this.uint32() % limit;
  }

  oneIn(count) {
    return this.below(count) === 0;
  }

  pick(choices) {
    return choices[this.below(choices.length)];
  }

  /** Up to `most` results of `make`. */
  some(most, make) {
    return Array.from({ length: this.below(most + 1) }, (_, index) => make(index));
  }

  /** Bytes of which many are at the edge of a range. */
  bytes(size) {
    const bytes = Buffer.allocUnsafe(size);
    const edge = this.pick([0, 0x7f, 0x80, 0xff]);
    for (let at = 0; at < size; at++) bytes[at] = this.oneIn(2) ? edge : this.below(256);
    return bytes;
  }
}
