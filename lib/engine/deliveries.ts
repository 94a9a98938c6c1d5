import type { Chunks } from '../codec/byte-cursor.js';
import type { DeliveryState } from '../frames/performatives.js';
import type { ReceiverLink } from './receiver-link.js';
import type { SenderLink } from './sender-link.js';

/** Frames smaller than this are joined as they come, so that a flood of tiny ones costs no more than its bytes. */
const SMALL_CHUNK = 256;

/** A message that this side has sent, or is sending. */
export class OutgoingDelivery {
  remoteState: DeliveryState | undefined = undefined;
  remotelySettled = false;
  /** Whatever the application wants to find again when the outcome comes. */
  context: unknown = undefined;

  /** @internal */
  constructor(
    readonly link: SenderLink,
    readonly id: number,
    public settled: boolean,
  ) {}

  /** Tells the peer this side's state, and by default settles. Does nothing once settled or without a link. */
  update(state?: DeliveryState, settle = true): void {
    const { link, id } = this;
    if (this.settled || link.localState !== 'open') return;
    if (!this.remotelySettled)
      link.session.write({ kind: 'disposition', role: 'sender', first: id, settled: settle, state });
    if (settle) link.session.outgoing.unsettled.delete(id);
    this.settled = settle;
  }
}

/** A message that this side has received, or is receiving. */
export class IncomingDelivery {
  state: DeliveryState | undefined = undefined;
  settled = false;
  /** Whether more frames of it are to come. */
  isPartial = true;
  isAborted = false;
  /** Whether it went past the link's `discardAbove`, and so has no payload. */
  isDiscarded = false;
  /** @internal Of a discarded delivery: its first bytes, which hold its header. */
  firstBytes: Buffer | undefined = undefined;
  /** The bytes that have arrived, read or not. */
  size = 0;
  transferCount = 0;
  /** Whatever the application wants to find again on a later event. */
  context: unknown = undefined;
  private unread: Buffer | Buffer[] | undefined = undefined;

  /** @internal */
  constructor(
    readonly link: ReceiverLink,
    readonly id: number,
    readonly tag: Buffer,
    readonly messageFormat: number,
    public remoteState: DeliveryState | undefined,
    public remotelySettled: boolean,
  ) {}

  /** Takes the bytes that have arrived since the last call. They are not copied. */
  read(): Chunks {
    const bytes = this.unread ?? [];
    this.unread = undefined;
    return bytes;
  }

  /**
   * Tells the peer this side's state, and by default settles. Returns false if the link has ended: the id may belong
   * to another message by now, so nothing is sent.
   */
  update(state?: DeliveryState, settle = true): boolean {
    const { link } = this;
    if (link.localState !== 'open' || link.session.localState !== 'open') return false;
    if (this.settled) return true;
    if (!this.remotelySettled) link.session.incoming.dispose(this.id, state, settle);
    this.state = state ?? this.state;
    this.settled = settle;
    return true;
  }

  /** @internal */
  append(chunk: Buffer): void {
    const unread = this.unread;
    if (unread === undefined) {
      this.unread = chunk;
      return;
    }
    const chunks = (this.unread = Array.isArray(unread) ? unread : [unread]);
    const isSmall = chunk.length < SMALL_CHUNK && chunks[chunks.length - 1].length < 4 * SMALL_CHUNK;
    chunks.push(isSmall ? Buffer.concat([chunks.pop()!, chunk]) : chunk);
  }
}
