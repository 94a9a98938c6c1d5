import { addressKey, type NodeAddress } from '../address.js';
import type { Sender } from './sender.js';

/** Senders by address, opened on first use. Beyond the limit, the oldest ones that are idle are closed. */
export class SenderCache {
  private readonly senders = new Map<string, Sender>();

  constructor(
    private readonly limit: number,
    private readonly open: (address: NodeAddress) => Sender,
  ) {}

  /** A sender that failed is forgotten, so that the next message tries the address again. */
  get(address: NodeAddress, key = addressKey(address)): Sender {
    const known = this.senders.get(key);
    if (known && known.state !== 'failed' && known.state !== 'closed') return known;
    this.senders.delete(key);
    for (const [oldKey, sender] of this.senders) {
      if (this.senders.size < this.limit) break;
      if (sender.pending > 0) continue;
      this.senders.delete(oldKey);
      void sender.close();
    }
    const sender = this.open(address);
    this.senders.set(key, sender);
    return sender;
  }
}
