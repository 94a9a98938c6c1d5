import { DecodeError, decodeValues, encodeValues, scanMap } from '../../../lib/engine/index.js';
import { accepts, acceptsInPiecesToo } from '../checks.mjs';
import { cutUp, mutateBytes } from '../mutations.mjs';
import { Wire } from '../wire.mjs';

export function generate(dice) {
  const wire = new Wire(dice);
  return cutUp(dice, mutateBytes(dice, Buffer.concat([wire.any(), ...dice.some(1, () => wire.any())])));
}

export function check(pieces) {
  accepts([DecodeError], () => scanMap(pieces, ['a', '__proto__']));
  // Whatever was read must be writable, or it could not be copied to a dead-letter queue.
  return acceptsInPiecesToo([DecodeError], pieces, (input) => encodeValues(decodeValues(input)));
}
