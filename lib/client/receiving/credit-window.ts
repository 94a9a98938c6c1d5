import type { ReceiverLink } from '../../engine/receiver-link.js';

/** Decides a receiver's credit: a window that settlement refills, or what the application adds by hand. */
export class CreditWindow {
  private link: ReceiverLink | undefined = undefined;
  /** Deliveries of the present link that take up room in the window. */
  private held = 0;
  /** Credit added by hand that no link holds at present. */
  private saved = 0;
  private readonly isManual: boolean;

  /** A size of 0 means manual credit. */
  constructor(
    private size: number,
    private isPaused: boolean,
  ) {
    this.isManual = size === 0;
  }

  /** The credit that the link has, and what waits for it behind a pause or an outage. */
  get outstanding(): number {
    return (this.link?.credit ?? 0) + this.saved;
  }

  attach(link: ReceiverLink, minimumWindow = 0): void {
    if (!this.isManual) this.size = Math.max(this.size, minimumWindow);
    this.link = link;
    this.held = 0;
    this.add(0);
  }

  /** `unseen` deliveries have used credit, and end with the link before the application has had them. */
  detach(unseen: number): void {
    if (this.isManual && this.link && !this.link.isDraining) this.saved += this.link.credit + unseen;
    this.link = undefined;
  }

  add(credit: number): void {
    this.saved += credit;
    if (!this.link || this.isPaused) return;
    if (!this.isManual) return this.topUp();
    if (this.saved > 0) this.link.setCredit(this.link.credit + this.saved);
    this.saved = 0;
  }

  /** A delivery will never reach the application, which still waits for as many as it has asked for. */
  refund(): void {
    if (this.isManual && !this.link?.isDraining) this.add(1);
  }

  onDelivery(): void {
    this.held++;
    if (this.link?.credit !== 0) return;
    // What is held may be waiting for the rest of the window, and then no settlement comes to renew the credit.
    if (!this.isManual && !this.isPaused) this.topUp();
    // It crossed a pause, and so has used credit that was saved.
    else if (this.saved > 0) this.saved--;
  }

  onReleased(link: ReceiverLink): void {
    if (link !== this.link) return;
    this.held--;
    if (!this.isManual && !this.isPaused) this.topUp();
  }

  /** Credit beyond the new size is taken back. */
  resize(size: number): void {
    this.size = size;
    if (!this.link || this.isPaused) return;
    if (this.link.credit > this.room) this.link.setCredit(this.room);
    else this.topUp();
  }

  pause(): void {
    this.isPaused = true;
    if (!this.link || this.link.credit === 0) return;
    if (this.isManual) this.saved += this.link.credit;
    this.link.setCredit(0);
  }

  /** Gives no further credit until `resume`, and leaves what the link has to its drain. */
  stayShut(): void {
    this.isPaused = true;
  }

  resume(): void {
    this.isPaused = false;
    this.add(0);
  }

  /** A window stays shut after a drain, until `resume`. */
  drain(): void {
    this.saved = 0;
    if (!this.isManual) this.isPaused = true;
    this.link?.drain();
  }

  private get room(): number {
    return Math.max(0, this.size - this.held);
  }

  /** Credit is renewed at half of the free room, not of the window, so that stuck deliveries do not keep the rest unused. */
  private topUp(): void {
    const { room } = this;
    if (this.link && room > 0 && this.link.credit * 2 <= room) this.link.setCredit(room);
  }
}
