import type { Delivery, SourcePlan } from '../../client/index.js';
import type { Job } from './job.js';
import { lostDeliveriesOf } from './returning-messages.js';

/**
 * Keeps the order of keys over several cuts. A quorum queue puts what comes back behind what came back earlier, so a link
 * that takes only some of it, and is then lost too, turns the order round. Each new link therefore asks for all of it.
 */
export class Retake {
  /** How many messages the link has to ask for, whatever it could use. */
  private least = 0;
  private arrivals = 0;
  private latestWindow = 0;

  widen(window: number): number {
    return (this.latestWindow = Math.max(window, this.least));
  }

  /** Each cut counts against all that is held, so past half of the delivery limit keeping them matters more. */
  onLinkLost(held: readonly Job[], { reordersReleased, deliveryLimit = Infinity }: Partial<SourcePlan> = {}): void {
    const isSafe = held.every(({ delivery }) => lostDeliveriesOf(delivery) + 1 < deliveryLimit / 2);
    // What was on its way is not known, but the window bounds it.
    this.least = reordersReleased && isSafe ? Math.max(held.length, this.latestWindow) : 0;
    this.latestWindow = this.least;
    this.arrivals = 0;
  }

  /** Returns true at the message after which nothing is left to take again. */
  endsWith(delivery: Delivery): boolean {
    if (this.least === 0 || (++this.arrivals < this.least && lostDeliveriesOf(delivery) > 0)) return false;
    this.least = 0;
    return true;
  }
}
