export const SLAB_SIZE = 64 * 1024;
const MAX_SPARES = 8;
/** A spare serves only a need of at least this share of it. */
const MIN_SHARE = 1 / 16;

/** Held weakly, so that they go with the next full garbage collection unless traffic keeps them in use. */
let spares: WeakRef<ArrayBufferLike>[] = [];

/** Whether a slab is too large to share: a writer hands out one piece of it, and no other. */
export function isSingleUse(slabSize: number): boolean {
  return slabSize > 4 * SLAB_SIZE;
}

/** Memory for at least `size` bytes. Fresh memory costs page faults and collections, so a large one may be a spare. */
export function takeSlab(size: number): ArrayBufferLike {
  const spare = size > SLAB_SIZE ? takeSpare(size) : undefined;
  return spare ?? Buffer.allocUnsafeSlow(Math.max(SLAB_SIZE, size)).buffer;
}

/** Offers the memory of what a writer handed out for another use. Nothing may read `piece` afterwards. */
export function giveBackSlabOf(piece: Buffer): void {
  if (!isSingleUse(piece.buffer.byteLength)) return;
  if (spares.push(new WeakRef(piece.buffer)) > MAX_SPARES) spares.shift();
}

/** A copy that shares its memory with nothing, not even with Node's pool. */
export function ownCopyOf(bytes: Uint8Array): Buffer {
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  copy.set(bytes);
  return copy;
}

function takeSpare(size: number): ArrayBufferLike | undefined {
  let best: ArrayBufferLike | undefined;
  for (const reference of spares) {
    const spare = reference.deref();
    if (!spare || spare.byteLength < size || spare.byteLength * MIN_SHARE > size) continue;
    if (!best || spare.byteLength < best.byteLength) best = spare;
  }
  if (best) spares = spares.filter((reference) => reference.deref() !== best);
  return best;
}
