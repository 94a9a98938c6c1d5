import { NO_BYTES } from '../codec/views.js';
import type { Attach, Flow, Transfer } from '../frames/performatives.js';
import { IncomingDelivery } from './deliveries.js';
import type { EndpointHandler } from './endpoint.js';
import { LinkEndpoint, sizeLimitOf } from './link-endpoint.js';
import { serialAdd, serialDistance } from './serial.js';

/** More bytes than a message's header takes in its widest encoding. */
const LONGEST_HEADER = 64;

/** The events of a receiving link. */
export interface ReceiverHandler extends EndpointHandler {
  /** A message has arrived whole. */
  onDelivery?(delivery: IncomingDelivery): void;
  /** A frame of a message has arrived, and more are to come. `read` takes what is there. */
  onPartial?(delivery: IncomingDelivery): void;
  /** The sender gave up a message. */
  onAborted?(delivery: IncomingDelivery): void;
  /** The peer changed the state of a delivery, or settled it. */
  onUpdate?(delivery: IncomingDelivery): void;
  /** After `drain`, the sender has used or given back all credit. */
  onDrained?(): void;
}

/** The receiving end of a link. */
export class ReceiverLink extends LinkEndpoint<ReceiverHandler> {
  readonly role = 'receiver';
  /** The size above which a message's bytes are dropped as they come. Unlike `maxMessageSize`, it spares the link. */
  discardAbove = Infinity;
  /** Deliveries beyond the credit that are let pass, for a sender that is known to miscount. */
  creditTolerance = 0;
  /** The most that the sender can rightly think it has: credit that was taken back may be in use already. */
  private allowance = 0;
  private sizeLimit: number | undefined = undefined;
  private current: IncomingDelivery | undefined = undefined;

  /** Sets how many more messages the sender may send. All changes before the output is taken make one flow frame. */
  setCredit(credit: number): void {
    this.credit = credit;
    this.allowance = Math.max(this.allowance, credit);
    this.isDraining = false;
    this.session.incoming.requestFlow(this);
  }

  /** Asks the sender to use the credit at once or give it back. `onDrained` follows. */
  drain(): void {
    this.isDraining = true;
    if (this.credit > 0) this.session.incoming.requestFlow(this);
    else this.endDrain();
  }

  /** @internal */
  writeFlow(): void {
    if (this.localState !== 'open') return;
    this.session.writeFlow(this.handle, this.remote ? this.deliveryCount : undefined, this.credit, this.isDraining);
  }

  /** @internal */
  override onAttach(attach: Attach): void {
    this.deliveryCount = attach.initialDeliveryCount ?? 0;
    super.onAttach(attach);
  }

  /** @internal */
  onFlow({ deliveryCount, drain, echo }: Flow): void {
    if (this.localState !== 'open') return;
    const advance = deliveryCount === undefined ? 0 : serialDistance(this.deliveryCount, deliveryCount);
    // Some senders count a message before its transfer goes out, so only a drain may move the count without one.
    if (advance > 0 && (drain || this.isDraining)) {
      const { credit } = this;
      this.useCredit(advance);
      // The answer to a drain that was called off has used up credit that was given since, which is given again.
      if (!this.isDraining && credit > 0) this.setCredit(credit);
      if (!this.isDraining) this.handler.onDrained?.();
    }
    if (echo) this.session.incoming.requestFlow(this);
    this.endDrain();
  }

  /** @internal */
  onTransfer(transfer: Transfer, payload: Buffer | undefined): void {
    if (this.localState !== 'open') return;
    const delivery = this.current ?? this.beginDelivery(transfer);
    if (!delivery) return;
    if (transfer.deliveryId !== undefined && transfer.deliveryId !== delivery.id) {
      return this.fault('amqp:invalid-field', 'A delivery began before the one before it was finished');
    }
    delivery.transferCount++;
    if (transfer.settled || transfer.aborted) delivery.remotelySettled = true;
    if (delivery.remotelySettled) this.session.incoming.unsettled.delete(delivery.id);
    if (!transfer.aborted && payload && !this.store(delivery, payload)) return;

    const isLast = !transfer.more || transfer.aborted === true;
    this.current = isLast ? undefined : delivery;
    delivery.isPartial = !isLast;
    delivery.isAborted = transfer.aborted === true;
    if (!isLast) this.handler.onPartial?.(delivery);
    else if (delivery.isAborted) this.handler.onAborted?.(delivery);
    else this.handler.onDelivery?.(delivery);
    if (this.isDraining) this.endDrain();
  }

  protected releaseChildren(): void {
    this.current = undefined;
    this.session.incoming.forget(this);
  }

  private beginDelivery({ deliveryId, deliveryTag, messageFormat, state }: Transfer): IncomingDelivery | undefined {
    const { unsettled } = this.session.incoming;
    if (deliveryId === undefined || unsettled.get(deliveryId)) {
      this.fault('amqp:invalid-field', 'The first transfer of a delivery has no delivery-id, or one that is in use');
      return undefined;
    }
    if (this.allowance + this.creditTolerance <= 0) {
      this.fault('amqp:link:transfer-limit-exceeded', 'A transfer came beyond the link credit');
      return undefined;
    }
    this.useCredit(1);
    const tag = typeof deliveryTag === 'object' ? deliveryTag : NO_BYTES;
    const delivery = new IncomingDelivery(this, deliveryId, tag, messageFormat ?? 0, state, false);
    unsettled.add(delivery);
    return delivery;
  }

  private store(delivery: IncomingDelivery, payload: Buffer): boolean {
    delivery.size += payload.length;
    const limit = (this.sizeLimit ??= sizeLimitOf(this.local));
    if (delivery.size > limit) {
      this.fault('amqp:link:message-size-exceeded', `A message exceeds the limit of ${limit} bytes`);
      return false;
    }
    if (delivery.size > this.discardAbove) {
      delivery.isDiscarded = true;
      delivery.firstBytes ??= Buffer.concat([delivery.read(), payload].flat(), Math.min(delivery.size, LONGEST_HEADER));
    } else if (payload.length > 0) {
      delivery.append(payload);
    }
    return true;
  }

  private useCredit(count: number): void {
    this.deliveryCount = serialAdd(this.deliveryCount, count);
    this.credit = Math.max(0, this.credit - count);
    this.allowance -= count;
  }

  private endDrain(): void {
    if (!this.isDraining || this.credit > 0 || this.current) return;
    this.isDraining = false;
    this.handler.onDrained?.();
  }
}
