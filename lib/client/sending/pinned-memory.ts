import { ownCopyOf, SLAB_SIZE } from '../../codec/slabs.js';
import { totalEncoded } from '../../codec/values.js';
import type { PendingSend } from './pending-send.js';

/**
 * Bounds the memory that a sender's unconfirmed messages keep alive beside their own bytes. All senders encode into
 * shared slabs, so each small message of a sender that is stuck could pin a slab that busy senders have filled.
 */
export class PinnedMemory {
  private readonly allowance: number;
  private pinned = 0;
  /** How many bytes all senders had encoded after this one's latest message. */
  private mark = 0;

  constructor(maxBufferedBytes: number) {
    this.allowance = Math.max(4 * SLAB_SIZE, maxBufferedBytes / 64);
  }

  /** Counts what a payload that has just been encoded pins, or moves it into memory of its own. */
  add(send: PendingSend): void {
    const payload = send.payload!;
    const total = totalEncoded();
    const foreign =
      send.size > SLAB_SIZE
        ? payload.buffer.byteLength - send.size
        : Math.min(total - this.mark - send.size, SLAB_SIZE);
    this.mark = total;
    if (this.pinned + foreign <= this.allowance) {
      this.pinned += send.pinned = foreign;
    } else {
      const copy = ownCopyOf(payload);
      send.recyclePayload();
      send.payload = copy;
    }
  }

  remove(send: PendingSend): void {
    this.pinned -= send.pinned;
  }
}
