import { ACCEPTED, type DeliveryState, type Disposition } from '../frames/performatives.js';
import type { IncomingDelivery } from './deliveries.js';
import { DeliveryTable } from './delivery-table.js';
import type { Deferred, FrameOutput } from './frame-output.js';
import { IdRanges } from './id-ranges.js';
import type { ReceiverLink } from './receiver-link.js';
import { serialAdd } from './serial.js';
import type { SessionEndpoint } from './session-endpoint.js';

/** What a session receives: its window, its unsettled deliveries, and the answers that are merged until they go. */
export class SessionIncoming implements Deferred {
  nextId = 0;
  /** Lets frames beyond the window pass, for a sender that is known not to keep to it. */
  toleratesOverrun = false;
  readonly unsettled = new DeliveryTable<IncomingDelivery>();
  private capacity = 0;
  private window = 0;
  private isPaused = false;
  private isDeferred = false;
  private readonly accepted = new IdRanges();
  private readonly flowsDue = new Set<ReceiverLink>();

  constructor(
    private readonly session: SessionEndpoint,
    private readonly output: FrameOutput,
  ) {}

  start(capacity: number): void {
    this.capacity = this.window = capacity;
  }

  /** Counts a transfer frame, and returns whether the window allowed it. */
  countTransfer(): boolean {
    if (this.window === 0 && !this.toleratesOverrun) {
      this.session.fault('amqp:session:window-violation', 'A transfer came beyond the session window');
      return false;
    }
    this.nextId = serialAdd(this.nextId, 1);
    if (this.window > 0) this.window--;
    if (this.needsRenewal) this.defer();
    return true;
  }

  /** The window to put in a flow frame. */
  renewWindow(): number {
    if (!this.isPaused) this.window = this.capacity;
    return this.window;
  }

  setPaused(isPaused: boolean): void {
    this.isPaused = isPaused;
    if (this.needsRenewal) this.defer();
  }

  requestFlow(link: ReceiverLink): void {
    this.flowsDue.add(link);
    this.defer();
  }

  dispose(id: number, state: DeliveryState | undefined, settled: boolean): void {
    if (settled && state?.kind === 'accepted') {
      this.accepted.add(id);
      this.defer(true);
    } else {
      this.session.write({ kind: 'disposition', role: 'receiver', first: id, settled, state });
    }
    if (settled) this.unsettled.delete(id);
  }

  onDisposition(disposition: Disposition): void {
    this.unsettled.apply(disposition, (delivery) => delivery.link.handler.onUpdate?.(delivery));
  }

  /** Credit for a reply must not arrive after its request. */
  flushCredit(): void {
    if (this.flowsDue.size > 0) this.flush();
  }

  flush(): void {
    if (!this.isDeferred) return;
    this.isDeferred = false;
    if (this.session.localState !== 'open') return;
    if (!this.accepted.isEmpty) this.writeAccepted();
    if (this.flowsDue.size > 0) {
      for (const link of this.flowsDue) link.writeFlow();
      this.flowsDue.clear();
    }
    if (this.needsRenewal) this.session.writeFlow();
  }

  forget(link: ReceiverLink): void {
    this.flowsDue.delete(link);
    for (const { id } of this.unsettled.filter((delivery) => delivery.link === link)) this.unsettled.delete(id);
  }

  private get needsRenewal(): boolean {
    return this.window * 2 <= this.capacity && !this.isPaused;
  }

  private defer(canWait = false): void {
    if (!this.isDeferred) this.output.defer(this);
    this.isDeferred = true;
    this.output.notify(canWait);
  }

  private writeAccepted(): void {
    for (const { first, last } of this.accepted.take()) {
      const range = { kind: 'disposition', role: 'receiver', first, last, settled: true, state: ACCEPTED } as const;
      this.output.write(this.session.channel, range);
    }
  }
}
