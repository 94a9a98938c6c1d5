import { Buffer } from 'node:buffer';

export const NO_BYTES: Buffer = Buffer.alloc(0);

type ViewConstructor = new (memory: ArrayBufferLike, offset: number, length: number) => Buffer;

const View = (Buffer as unknown as { [Symbol.species]: ViewConstructor })[Symbol.species];

/** What `subarray` gives, at less than half its cost for a caller that has kept the memory at hand. */
export function viewOf(memory: ArrayBufferLike, offset: number, length: number): Buffer {
  return new View(memory, offset, length);
}
