import type { Message } from '../../codec/message.js';
import { giveBackSlabOf, isSingleUse } from '../../codec/slabs.js';
import type { OutgoingDelivery } from '../../engine/deliveries.js';
import type { SenderLink, TransferOptions } from '../../engine/sender-link.js';
import type { DeliveryState } from '../../frames/performatives.js';
import { Expiring } from '../../timing/deadlines.js';
import type { WaitOptions } from '../../timing/waiting.js';
import type { RetrySchedule } from '../options/error-policy.js';
import type { Transaction } from '../transactions/transaction.js';

/** How to send one message. */
export interface SendOptions extends WaitOptions {
  /** Makes the send part of a transaction. */
  transaction?: Transaction;
  /** Milliseconds that the broker holds the message back. */
  delay?: number;
  /** When the broker makes the message available. */
  deliverAt?: Date;
  /** Sends it settled: at most once, and done when written. Needs a sender whose `settleMode` allows it. */
  settled?: boolean;
  /** The delivery tag, of at most 32 bytes. Default: a counter. */
  tag?: Buffer;
  /** Default: 0, the standard format. */
  messageFormat?: number;
  /** Gets each state that the peer reports for the delivery, such as `received`. */
  onRemoteState?: (state: DeliveryState) => void;
  /** @internal For a message that was counted against the limits elsewhere, or that tells of a full buffer. */
  ignoresBufferLimits?: boolean;
  /** @internal For a delayed message, which the sender took before it began to close. */
  wasTaken?: boolean;
}

/** Learns how a send ended, exactly once. It spares the fast path a promise. */
export interface SendObserver {
  resolve(value: void): void;
  /** `encoded` is the message as it was at the call, if it got that far. */
  reject(error: unknown, encoded?: Buffer): void;
}

export interface SendOwner {
  onExpired(send: PendingSend): void;
  finish(send: PendingSend, error: unknown): void;
}

/** A message from the call that sends it until its outcome. */
export class PendingSend extends Expiring {
  isDone = false;
  isInFlight = false;
  /** Whether the payload was encoded for this send, so that nobody else holds it. */
  ownsPayload = false;
  /** Whether it was in flight when the broker ended the link with an error, and so may have been the cause. */
  isSuspect = false;
  /** The bytes of other messages that its payload keeps alive. */
  pinned = 0;
  retries: RetrySchedule | undefined = undefined;
  /** Undoes what was set up for the options, such as a listener on the signal. */
  cleanUp: (() => void) | undefined = undefined;
  readonly size: number;

  constructor(
    private readonly owner: SendOwner,
    public payload: Buffer | undefined,
    /** The message, where the dialect has to check it. */
    public message: Message | undefined,
    readonly observer: SendObserver,
    readonly options: SendOptions | undefined,
  ) {
    super();
    this.size = payload?.length ?? 0;
  }

  /** Whether it may go out again on another link. */
  get isRepeatable(): boolean {
    return this.options?.transaction === undefined;
  }

  /** Whether it has yet to be given to a link, wholly or in part. */
  protected get isUnsent(): boolean {
    return !this.isInFlight;
  }

  callOff(reason: unknown): void {
    if (this.isUnsent) this.owner.finish(this, reason);
  }

  onDeadline(): void {
    this.owner.onExpired(this);
  }

  /** Lets another message use the payload's memory, now that the broker has all of it. */
  recyclePayload(): void {
    // The size comes first, so that a small message is never asked for its memory: that is a call into the runtime.
    if (this.ownsPayload && this.payload && isSingleUse(this.size)) giveBackSlabOf(this.payload);
  }

  transmit(link: SenderLink, options: TransferOptions | undefined): OutgoingDelivery {
    return link.send(this.payload!, options);
  }
}
