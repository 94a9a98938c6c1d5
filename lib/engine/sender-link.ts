import { NO_BYTES } from '../codec/views.js';
import type { DeliveryState, Flow } from '../frames/performatives.js';
import { OutgoingDelivery } from './deliveries.js';
import type { EndpointHandler } from './endpoint.js';
import { IllegalStateError } from './errors.js';
import { LinkEndpoint } from './link-endpoint.js';
import { allowanceLeft, serialAdd } from './serial.js';

/** Larger frames would let one message hold up the other links. */
const LARGEST_FRAME = 128 * 1024;
/** Room for the frame header and a transfer with the longest tag; a state adds a transaction id and its wrapping. */
const TRANSFER_OVERHEAD = 80;
const STATE_OVERHEAD = 64;

/** The events of a sending link. */
export interface SenderHandler extends EndpointHandler {
  /** The link can take a message, or the next part of one. While draining, credit left after this call is given back. */
  onSendable?(): void;
  /** @internal The last frame of a delivery has gone out, after it had to wait for room. */
  onWritten?(): void;
  /** The peer changed the state of a delivery, or settled it. */
  onUpdate?(delivery: OutgoingDelivery): void;
}

/** How to send one delivery. */
export interface TransferOptions {
  /** Sends it settled, so that no outcome comes. Default: as the link's settle mode says. */
  settled?: boolean;
  state?: DeliveryState;
  /** At most 32 bytes. Default: a counter. */
  tag?: Buffer;
  messageFormat?: number;
  /** Leaves the delivery open for `sendMore`. */
  more?: boolean;
}

const NO_OPTIONS: TransferOptions = {};

interface Unfinished {
  delivery: OutgoingDelivery;
  state: DeliveryState | undefined;
  /** Bytes that were given and have not found room yet. */
  rest: Buffer | undefined;
  /** Whether the application has more to give. */
  more: boolean;
  isAborted: boolean;
}

/** The sending end of a link. It holds no queue: send while `isSendable`, and go on at `onSendable`. */
export class SenderLink extends LinkEndpoint<SenderHandler> {
  readonly role = 'sender';
  /** Once the link has ended: the deliveries that never got their outcome, oldest first. */
  abandoned: readonly OutgoingDelivery[] = [];
  private unfinished: Unfinished | undefined = undefined;

  /** Whether `send` may be called now. */
  get isSendable(): boolean {
    return this.credit > 0 && !this.unfinished && this.localState === 'open' && this.session.outgoing.admit(this);
  }

  /** Whether `sendMore` may be called now. */
  get wantsMore(): boolean {
    return this.localState === 'open' && this.unfinished?.more === true && !this.unfinished.rest;
  }

  /** @internal Whether part of the delivery has yet to go out, so that its payload is still needed. */
  isSending(delivery: OutgoingDelivery): boolean {
    return this.unfinished?.delivery === delivery;
  }

  /** @internal Whether part of a delivery with this state has yet to go out. */
  isSendingIn(state: DeliveryState): boolean {
    return this.unfinished?.state === state;
  }

  /**
   * Sends a message, split to the peer's frame size. What the window does not admit at once follows by itself. Throws
   * IllegalStateError unless `isSendable`.
   */
  send(payload: Buffer, options: TransferOptions = NO_OPTIONS): OutgoingDelivery {
    if (!this.isSendable) throw new IllegalStateError('The link cannot send now: wait for onSendable');
    return this.sendAdmitted(payload, options);
  }

  /** @internal For a caller that has seen `isSendable`, and has since written frames that must not go without this one. */
  sendAdmitted(payload: Buffer, options: TransferOptions = NO_OPTIONS): OutgoingDelivery {
    const { outgoing } = this.session;
    const { state, more = false, settled = this.local?.sndSettleMode === 'settled' } = options;
    const room = this.payloadRoom(state);
    const isSplit = payload.length > room;
    const delivery = new OutgoingDelivery(this, outgoing.nextDeliveryId, settled);
    outgoing.write(
      {
        kind: 'transfer',
        handle: this.handle,
        deliveryId: delivery.id,
        deliveryTag: options.tag ?? this.deliveryCount,
        messageFormat: options.messageFormat ?? 0,
        settled,
        more: more || isSplit,
        state,
      },
      isSplit ? payload.subarray(0, room) : payload,
    );
    // Counted only now: a transfer that could not be written must leave no gap in the ids.
    outgoing.nextDeliveryId = serialAdd(delivery.id, 1);
    this.credit--;
    this.deliveryCount = serialAdd(this.deliveryCount, 1);
    if (!settled) outgoing.unsettled.add(delivery);
    if (more || isSplit) {
      this.unfinished = { delivery, state, rest: isSplit ? payload.subarray(room) : undefined, more, isAborted: false };
      this.continueDelivery();
    }
    return delivery;
  }

  /**
   * Adds to the delivery that was sent with `more`, and ends it unless `more` is true again. Throws IllegalStateError
   * unless `wantsMore`.
   */
  sendMore(payload: Buffer, more: boolean): void {
    if (!this.wantsMore) throw new IllegalStateError('The link takes no further part now: wait for onSendable');
    Object.assign(this.unfinished!, { rest: payload, more });
    this.continueDelivery();
  }

  /** Gives up the delivery that is under way. The peer discards what it has of it. */
  abort(): void {
    if (!this.unfinished) return;
    Object.assign(this.unfinished, { rest: NO_BYTES, more: false, isAborted: true });
    this.unfinished.delivery.settled = true;
    this.session.outgoing.unsettled.delete(this.unfinished.delivery.id);
    this.continueDelivery();
  }

  /** @internal Writes nothing more of the delivery that is under way, not even an abort. The link is then of no use. */
  halt(): OutgoingDelivery {
    return Object.assign(this.unfinished!, { rest: undefined, more: false, state: undefined }).delivery;
  }

  /** @internal */
  wake(): void {
    const { unfinished } = this;
    this.continueDelivery();
    if (unfinished && !this.unfinished) this.handler.onWritten?.();
    if (this.isSendable || this.wantsMore) this.handler.onSendable?.();
    if (this.isDraining && this.isSendable) {
      this.deliveryCount = serialAdd(this.deliveryCount, this.credit);
      this.credit = 0;
      this.writeFlow();
    }
  }

  /** @internal */
  onFlow({ deliveryCount, linkCredit, drain = false, echo }: Flow): void {
    if (this.localState === 'closed') return;
    if (linkCredit !== undefined) {
      const theirCount = deliveryCount ?? this.local?.initialDeliveryCount ?? 0;
      this.credit = allowanceLeft(linkCredit, theirCount, this.deliveryCount);
    }
    this.isDraining = drain;
    // The frame may have opened the session's window, which belongs first to the links that have waited for it.
    this.session.outgoing.wakeSenders();
    this.wake();
    if (echo) this.writeFlow();
  }

  protected releaseChildren(): void {
    this.unfinished = undefined;
    this.abandoned = this.session.outgoing.forget(this);
  }

  private writeFlow(): void {
    if (this.localState === 'open')
      this.session.writeFlow(this.handle, this.deliveryCount, this.credit, this.isDraining);
  }

  private payloadRoom(state: DeliveryState | undefined): number {
    const frameSize = Math.min(this.session.connection.output.maxFrameSize, LARGEST_FRAME);
    return frameSize - TRANSFER_OVERHEAD - (state ? STATE_OVERHEAD : 0);
  }

  private continueDelivery(): void {
    const { unfinished, handle } = this;
    const { outgoing } = this.session;
    while (unfinished?.rest && this.localState === 'open' && outgoing.admit(this)) {
      const { rest, state, delivery, isAborted: aborted } = unfinished;
      const room = this.payloadRoom(state);
      unfinished.rest = rest.length > room ? rest.subarray(room) : undefined;
      const more = unfinished.more || unfinished.rest !== undefined;
      outgoing.write(
        { kind: 'transfer', handle, deliveryId: delivery.id, more, state, aborted },
        rest.subarray(0, room),
      );
      if (!more) this.unfinished = undefined;
    }
  }
}
