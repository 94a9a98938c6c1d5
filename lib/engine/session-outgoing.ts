import type { Disposition, Transfer } from '../frames/performatives.js';
import type { OutgoingDelivery } from './deliveries.js';
import { DeliveryTable } from './delivery-table.js';
import type { FrameOutput } from './frame-output.js';
import type { SenderLink } from './sender-link.js';
import { allowanceLeft, serialAdd } from './serial.js';
import type { SessionEndpoint } from './session-endpoint.js';

/** What a session sends: the peer's window, delivery ids, and the deliveries that await an outcome. */
export class SessionOutgoing {
  nextId = 0;
  /** A sending link moves it on, once a delivery's first transfer is written. */
  nextDeliveryId = 0;
  readonly unsettled = new DeliveryTable<OutgoingDelivery>();
  /** Whether the peer has said that it takes no transfer at all, rather than that its window is used up. */
  isShutByPeer = false;
  private initialId = 0;
  private window = 0;
  /** Senders that have credit but were held back by the window or the output, in the order they get their turn. */
  private readonly waiting = new Set<SenderLink>();

  constructor(
    private readonly session: SessionEndpoint,
    private readonly output: FrameOutput,
  ) {}

  start(firstId: number): void {
    this.nextId = this.initialId = this.nextDeliveryId = firstId;
  }

  /** Whether a transfer frame can go now. If not, the link is woken when one can. */
  admit(link: SenderLink): boolean {
    if (this.hasRoom()) return true;
    this.waiting.add(link);
    return false;
  }

  write(transfer: Transfer, payload: Buffer | undefined): void {
    this.session.incoming.flushCredit();
    this.output.write(this.session.channel, transfer, payload);
    this.nextId = serialAdd(this.nextId, 1);
    this.window--;
  }

  /** Applies the peer's incoming window, and returns whether it had been shut. */
  onWindow(nextIncomingId: number | undefined, incomingWindow: number): boolean {
    const wasShut = this.window === 0;
    this.isShutByPeer = incomingWindow === 0;
    this.window = allowanceLeft(incomingWindow, nextIncomingId ?? this.initialId, this.nextId);
    return wasShut;
  }

  wakeSenders(): void {
    if (this.waiting.size === 0) return;
    for (const link of [...this.waiting]) {
      if (!this.hasRoom()) return;
      this.waiting.delete(link);
      link.wake();
    }
  }

  onDisposition(disposition: Disposition): void {
    this.unsettled.apply(disposition, (delivery) => delivery.link.handler.onUpdate?.(delivery));
  }

  /** Returns the link's deliveries that were still unsettled, oldest first. */
  forget(link: SenderLink): OutgoingDelivery[] {
    this.waiting.delete(link);
    const abandoned = this.unsettled.filter((delivery) => delivery.link === link);
    for (const { id } of abandoned) this.unsettled.delete(id);
    return abandoned;
  }

  private hasRoom(): boolean {
    if (this.window === 0 || this.session.localState !== 'open') return false;
    if (!this.output.isCongested) return true;
    this.output.starved = true;
    return false;
  }
}
