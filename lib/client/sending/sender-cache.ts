import { Fifo } from '../../timing/fifo.js';
import { addressKey, type NodeAddress } from '../address.js';
import type { Sender } from './sender.js';

/** How many senders are looked at for each new one. More than one, so that the cache shrinks again after a burst. */
const EVICTION_TRIES = 4;

/** Senders by address, opened on first use. Beyond the limit, the oldest ones that are idle are closed. */
export class SenderCache {
  private readonly senders = new Map<string, Sender>();
  private readonly keysByAge = new Fifo<string>();

  constructor(
    private readonly limit: number,
    private readonly open: (address: NodeAddress) => Sender,
  ) {}

  /** A sender that failed is replaced, so that the next message tries the address again. */
  get(address: NodeAddress, key = addressKey(address)): Sender {
    const known = this.senders.get(key);
    if (known && known.state !== 'failed' && known.state !== 'closed') return known;
    if (!known) {
      this.makeRoom();
      this.keysByAge.push(key);
    }
    const sender = this.open(address);
    this.senders.set(key, sender);
    return sender;
  }

  private makeRoom(): void {
    for (let tries = 0; tries < EVICTION_TRIES && this.senders.size >= this.limit; tries++) {
      const key = this.keysByAge.shift()!;
      const sender = this.senders.get(key)!;
      if (sender.pending > 0) {
        this.keysByAge.push(key);
      } else {
        this.senders.delete(key);
        void sender.close();
      }
    }
  }
}
