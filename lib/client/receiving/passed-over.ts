import { IdRanges } from '../../engine/id-ranges.js';
import type { ReceiverLink } from '../../engine/receiver-link.js';
import { RELEASED } from '../../frames/performatives.js';
import { ignore } from '../../timing/waiting.js';
import type { Delivery } from './delivery.js';

/** Deliveries of one link that stay unsettled, so that they do not come round again. Only their ids are kept. */
export class PassedOver {
  count = 0;
  private link: ReceiverLink | undefined = undefined;
  private readonly ids = new IdRanges();
  /** Those that have a lock to renew, which takes the delivery itself. */
  private readonly locked: Delivery[] = [];

  add(delivery: Delivery): void {
    this.count++;
    if (delivery.stopUpkeep) return void this.locked.push(delivery);
    const { link, id } = delivery.incoming;
    this.link = link;
    this.ids.add(id);
    link.session.incoming.unsettled.delete(id);
  }

  /** Releases them in the order in which they came. Left to the detach, they could count as failed deliveries. */
  async release(): Promise<void> {
    await Promise.all(this.locked.splice(0).map((delivery) => delivery.release().catch(ignore)));
    if (this.link?.localState !== 'open') return;
    const { session } = this.link;
    session.incoming.flushCredit();
    for (const { first, last } of this.ids.take()) {
      session.write({ kind: 'disposition', role: 'receiver', first, last, settled: true, state: RELEASED });
    }
  }
}
