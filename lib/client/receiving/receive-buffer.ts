import { Line } from '../../timing/line.js';
import type { Delivery } from './delivery.js';

export interface Waiter {
  /** Only the buffer writes it. */
  isInLine?: boolean;
  owner?: object;
  resolve(delivery: Delivery): void;
  reject(error: unknown): void;
}

/** Where deliveries wait for the application, or the application for deliveries. */
export class ReceiveBuffer {
  private readonly queued = new Line<Delivery>();
  private readonly waiters = new Line<Waiter>();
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
    const waiter = this.waiters.shift();
    if (!waiter) return this.queued.push(delivery);
    this.onTaken(delivery);
    waiter.resolve(delivery);
  }

  take(): Delivery | undefined {
    const delivery = this.queued.shift();
    if (delivery) this.onTaken(delivery);
    return delivery;
  }

  /** Returns whether it was still here. */
  drop(delivery: Delivery): boolean {
    return this.queued.remove(delivery);
  }

  wait(waiter: Waiter): void {
    this.waiters.push(waiter);
  }

  stopWaiting(waiter: Waiter): void {
    this.waiters.remove(waiter);
  }

  takeWaitersOf(owner: object): Waiter[] {
    const all = this.waiters.takeAll();
    for (const waiter of all) if (waiter.owner !== owner) this.waiters.push(waiter);
    return all.filter((waiter) => waiter.owner === owner);
  }

  listen(listener: (delivery: Delivery) => void): void {
    this.listener = listener;
    for (const delivery of this.queued.takeAll()) this.put(delivery);
  }

  /** Removes the deliveries that the broker still has. Those that came settled exist only here, and stay. */
  takeUnsettled(): Delivery[] {
    const all = this.queued.takeAll();
    for (const delivery of all) if (delivery.isRemotelySettled) this.queued.push(delivery);
    return all.filter((delivery) => !delivery.isRemotelySettled);
  }

  fail(error: unknown): void {
    for (const waiter of this.waiters.takeAll()) waiter.reject(error);
  }
}
