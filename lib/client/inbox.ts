import type { Delivery } from './delivery.js';
import { Fifo } from './fifo.js';

export interface Taker {
  resolve(delivery: Delivery): void;
  reject(error: unknown): void;
}

/** Where deliveries wait for the application, or the application for deliveries. */
export class Inbox {
  private readonly queued = new Fifo<Delivery>();
  private takers: Taker[] = [];
  private listener: ((delivery: Delivery) => void) | undefined = undefined;

  constructor(private readonly onTaken: (delivery: Delivery) => void) {}

  get length(): number {
    return this.queued.length;
  }

  put(delivery: Delivery): void {
    if (this.listener) {
      this.onTaken(delivery);
      return this.listener(delivery);
    }
    const taker = this.takers.shift();
    if (!taker) return this.queued.push(delivery);
    this.onTaken(delivery);
    taker.resolve(delivery);
  }

  take(): Delivery | undefined {
    const delivery = this.queued.shift();
    if (delivery) this.onTaken(delivery);
    return delivery;
  }

  wait(taker: Taker): void {
    this.takers.push(taker);
  }

  stopWaiting(taker: Taker): void {
    this.takers = this.takers.filter((other) => other !== taker);
  }

  listen(listener: (delivery: Delivery) => void): void {
    this.listener = listener;
    for (const delivery of this.queued.takeAll()) this.put(delivery);
  }

  /** Removes the deliveries that the broker still has. Those that came settled exist only here, and stay. */
  takeUnsettled(): Delivery[] {
    const all = this.queued.takeAll();
    this.queued.prepend(all.filter((delivery) => delivery.isRemotelySettled));
    return all.filter((delivery) => !delivery.isRemotelySettled);
  }

  fail(error: unknown): void {
    for (const taker of this.takers.splice(0)) taker.reject(error);
  }
}
