// Damage that knows nothing of a format. It follows the damage that each target does to its own structure.

/** Changes, drops, repeats or cuts off a part. Most inputs stay whole, so that they get deep into the parser. */
export function mutateBytes(dice, original) {
  let bytes = original;
  while (dice.oneIn(4)) {
    const start = dice.below(bytes.length + 1);
    const end = start + dice.below(9);
    const [before, part, after] = [bytes.subarray(0, start), bytes.subarray(start, end), bytes.subarray(end)];
    const changes = [
      () => [before, dice.bytes(part.length), after],
      () => [before, part.map((byte, at) => (at === 0 ? byte ^ (1 << dice.below(8)) : byte)), after],
      () => [before, after],
      () => [before],
      () => [before, ...Array(dice.pick([2, 3, 120])).fill(part), after],
    ];
    bytes = Buffer.concat(dice.pick(changes)());
  }
  return bytes;
}

const ODD_CHARACTERS = [...'\0\t\n \\"\'%\u00a0\u0130\u017f\u2028\ufeff\ufffd\u{1f4e6}', '\ud800'];

/** The same for text, into which it also puts the format's own `tokens`. */
export function mutateText(dice, original, tokens) {
  let text = original;
  while (dice.oneIn(3)) {
    const start = dice.below(text.length + 1);
    const part = text.slice(start, start + dice.below(6));
    const changes = [
      () => '',
      () => dice.pick(tokens),
      () => dice.pick(tokens) + part,
      () => dice.pick(ODD_CHARACTERS) + part,
      () => (part || dice.pick(tokens)).repeat(dice.oneIn(30) ? 3000 : dice.pick([2, 3, 40])),
    ];
    text = text.slice(0, start) + dice.pick(changes)() + text.slice(start + part.length);
  }
  return text;
}

/** Cuts bytes into pieces, as a network or a series of frames would. */
export function cutUp(dice, bytes) {
  const longest = bytes.length > 2000 ? 1500 : dice.pick([3, 9, 64, 1500]);
  const pieces = [];
  for (let at = 0; at < bytes.length; at += pieces.at(-1).length)
    pieces.push(bytes.subarray(at, at + 1 + dice.below(longest)));
  return pieces;
}
