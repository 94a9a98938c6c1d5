import type { OnReadOpts } from 'node:net';
import { NO_BYTES, viewOf } from '../../codec/views.js';

const SLAB_SIZE = 128 * 1024;

/** Gives the place where the next bytes are wanted, if there is one. */
export type RoomFinder = () => Buffer | undefined;

/**
 * Has a socket read into the room that is offered, or else into a shared slab. That spares each read a buffer of its
 * own and a pass through the stream. No byte is read over, so chunks can be kept.
 */
export function readInPlace(findRoom: RoomFinder, onChunk: (chunk: Buffer) => void): OnReadOpts {
  let slab = NO_BYTES.buffer;
  let used = SLAB_SIZE;
  let room: Buffer | undefined;
  return {
    buffer() {
      room = findRoom();
      if (room) return room;
      if (SLAB_SIZE - used < SLAB_SIZE / 8) {
        slab = Buffer.allocUnsafeSlow(SLAB_SIZE).buffer;
        used = 0;
      }
      return viewOf(slab, used, SLAB_SIZE - used);
    },
    callback(size) {
      const chunk = room ? room.subarray(0, size) : viewOf(slab, used, size);
      if (!room) used += size;
      onChunk(chunk);
      return true;
    },
  };
}
