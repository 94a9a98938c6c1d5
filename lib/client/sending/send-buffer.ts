import type { AmqpError } from '../../codec/errors.js';
import type { OutgoingDelivery } from '../../engine/deliveries.js';
import { sizeLimitOf } from '../../engine/link-endpoint.js';
import type { SenderLink, TransferOptions } from '../../engine/sender-link.js';
import type { DeliveryState } from '../../frames/performatives.js';
import { onMicrotask, startTimer, stopTimer } from '../../timing/clock.js';
import type { Deadlines } from '../../timing/deadlines.js';
import { Fifo } from '../../timing/fifo.js';
import { onAbort } from '../../timing/signals.js';
import { deferred, type Deferred } from '../../timing/waiting.js';
import type { ConnectionKeeper } from '../connecting/connection-keeper.js';
import type { PhysicalConnection } from '../connecting/physical-connection.js';
import { explain, LinkError, MessageTooLargeError, SendBufferFullError, SendError, TimeoutError } from '../errors.js';
import { RetrySchedule } from '../options/error-policy.js';
import type { PendingSend, SendOwner } from './pending-send.js';
import { PinnedMemory } from './pinned-memory.js';
import type { SendingDialect } from './sending-dialect.js';
import { StreamedSend } from './streamed-send.js';

export interface SendBufferOwner {
  readonly keeper: ConnectionKeeper;
  readonly label: string;
  readonly error: AmqpError | undefined;
  readonly blockage: string | undefined;
  onReleased(error: AmqpError): void;
  reattach(): void;
}

/** A sender's messages, from the call to the outcome: bounded, in order, and sent again when a link is lost. */
export class SendBuffer implements SendOwner {
  count = 0;
  private bytes = 0;
  private inFlight = 0;
  private readonly waiting = new Fifo<PendingSend>();
  private readonly backingOff = new Set<PendingSend>();
  private link: SenderLink | undefined = undefined;
  private physical: PhysicalConnection<SendingDialect> | undefined = undefined;
  private sizeLimit = Infinity;
  /** A suspect that is in flight alone, so that another fault of the link is known to be its doing. */
  private loneSuspect: PendingSend | undefined = undefined;
  private streaming: StreamedSend | undefined = undefined;
  /** A settled send whose last frames wait for room. It gets no outcome, and is done when they have gone. */
  private settledTail: PendingSend | undefined = undefined;
  private readonly pinnedMemory: PinnedMemory;
  private emptied: Deferred<void> | undefined = undefined;

  constructor(
    private readonly owner: SendBufferOwner,
    private readonly deadlines: Deadlines,
  ) {
    this.pinnedMemory = new PinnedMemory(owner.keeper.settings.maxBufferedBytes);
  }

  whenEmpty(): Promise<void> {
    return this.count === 0 ? Promise.resolve() : (this.emptied ??= deferred()).promise;
  }

  /** Takes a send, or throws if it cannot even wait. */
  add(send: PendingSend): void {
    const { maxMessageSize, maxBufferedMessages, maxBufferedBytes } = this.owner.keeper.settings;
    if (send.size > maxMessageSize)
      throw new MessageTooLargeError(send.size, maxMessageSize, 'the option maxMessageSize');
    const isFull = this.count >= maxBufferedMessages || (this.count > 0 && this.bytes + send.size > maxBufferedBytes);
    if (isFull && !send.options?.ignoresBufferLimits) {
      const fix = 'Await earlier sends, or raise maxBufferedMessages or maxBufferedBytes';
      const state = `${this.count} messages of ${this.bytes} bytes ${this.owner.label} are unconfirmed`;
      throw new SendBufferFullError(`The send buffer is full: ${state}. ${fix}`, { cause: this.outage });
    }
    if (send.options) this.applyOptions(send);
    if (send.ownsPayload) this.pinnedMemory.add(send);
    this.count++;
    this.bytes += send.size;
    this.renewDeadline(send);
    if (this.waiting.length === 0 && !this.loneSuspect && this.link?.isSendable) this.transmit(this.link, send);
    else this.waiting.push(send);
  }

  renewDeadline(send: PendingSend): void {
    this.deadlines.watch(send, this.timeoutOf(send));
  }

  attach(link: SenderLink, physical: PhysicalConnection<SendingDialect>): void {
    this.link = link;
    this.physical = physical;
    this.sizeLimit = sizeLimitOf(link.remote);
    link.handler.onSendable = () => this.pump();
    link.handler.onWritten = () => this.onWritten();
    link.handler.onUpdate = (delivery) => this.onUpdate(delivery);
    this.pump();
  }

  /** Puts what was in flight back at the front, to go out again with the same ids. */
  detach(error: AmqpError, link: SenderLink): void {
    const isLinkFault = error instanceof LinkError && error.condition !== undefined;
    const unconfirmed = link.abandoned.map((delivery) => delivery.context as PendingSend);
    const { streaming, settledTail } = this;
    for (const send of [streaming, settledTail]) if (send && !unconfirmed.includes(send)) unconfirmed.push(send);
    const culprit = isLinkFault ? this.loneSuspect : undefined;
    this.link = this.loneSuspect = undefined;
    this.inFlight = 0;
    for (const send of unconfirmed) {
      send.isInFlight = false;
      send.isSuspect ||= isLinkFault;
      if (send !== culprit && send !== settledTail && send.isRepeatable) continue;
      const problem =
        send === culprit ? 'twice made the broker end the link' : 'cannot be sent again after its link ended';
      const { condition, description, info } = error;
      this.finish(
        send,
        new SendError(`A message ${this.owner.label} ${problem}: ${error.message}`, {
          cause: error,
          condition,
          description,
          info,
        }),
      );
    }
    this.waiting.prepend(unconfirmed.filter((send) => !send.isDone));
  }

  failAll(error: AmqpError): void {
    for (const send of [...this.waiting.takeAll(), ...this.backingOff]) this.finish(send, error);
  }

  onExpired(send: PendingSend): void {
    const timeout = this.timeoutOf(send);
    const cause = this.outage;
    let state = `there is no link to the broker${cause ? ` (${cause.message})` : ''}`;
    if (this.link) state = 'the broker gives no credit. It may be short of memory or disk, or the queue may be full';
    if (this.streaming?.link) state = 'a streamed message ahead of it has not ended';
    state = this.owner.blockage ?? state;
    if (send.isInFlight) state = 'the broker has not answered, and may still take it';
    if (send === this.streaming && this.streaming.link)
      state = this.owner.blockage ?? 'its source or the broker has paused';
    this.finish(
      send,
      new TimeoutError(`A message ${this.owner.label} was not confirmed within ${timeout} ms: ${state}`, { cause }),
    );
  }

  /** Ends a send, with success if there is no error. Later calls do nothing. */
  finish(send: PendingSend, error?: unknown): void {
    if (send.isDone) return;
    const { payload } = send;
    send.isDone = true;
    send.payload = send.message = undefined;
    send.cancelDeadline();
    this.count--;
    this.bytes -= send.size;
    this.pinnedMemory.remove(send);
    if (send.options || error !== undefined) this.release(send, error);
    if (error === undefined) send.observer.resolve();
    else send.observer.reject(error, payload);
    if (this.count === 0 && this.emptied) {
      this.emptied.resolve();
      this.emptied = undefined;
    }
  }

  /** Ends a settled send, but not while a close could still cut off its last frames. */
  finishOnceWritten(send: PendingSend, delivery: OutgoingDelivery): void {
    if (send.isDone || !delivery.link.isSending(delivery)) return this.finish(send);
    send.isInFlight = true;
    this.settledTail = send;
  }

  /** Fails the send that the link has written in part, and lets no further frame of it go out. */
  cutOff(link: SenderLink, reason: AmqpError): void {
    const send = this.halt(link).context as PendingSend;
    send.isInFlight = false;
    this.finish(send, reason);
  }

  pump(): void {
    this.streaming?.wake();
    for (let send = this.waiting.peek(); send; send = this.waiting.peek()) {
      if (!send.isDone && (this.loneSuspect || (send.isSuspect && this.inFlight > 0) || !this.link?.isSendable)) return;
      this.waiting.shift();
      if (!send.isDone) this.transmit(this.link!, send);
    }
  }

  private get outage(): AmqpError | undefined {
    return this.owner.keeper.error ?? this.owner.error;
  }

  private timeoutOf(send: PendingSend): number {
    return send.options?.timeout ?? this.owner.keeper.settings.sendTimeout;
  }

  private applyOptions(send: PendingSend): void {
    const { signal, transaction } = send.options!;
    signal?.throwIfAborted();
    transaction?.beginSend(send, this.owner.keeper);
    if (signal) send.cleanUp = onAbort(signal, () => this.finish(send, signal.reason));
  }

  private release(send: PendingSend, error: unknown): void {
    send.cleanUp?.();
    if (send instanceof StreamedSend) this.stopStream(send);
    send.options?.transaction?.endSend(send, error, send.isInFlight);
    this.backingOff.delete(send);
    if (send === this.streaming) this.streaming = undefined;
    if (send === this.settledTail) this.settledTail = undefined;
    if (send === this.loneSuspect) this.loneSuspect = undefined;
    // Finished sends must not pile up in a long outage. Pumping drops those at the front, and this the others.
    if (this.waiting.length > 2 * this.count) this.waiting.retain((other) => !other.isDone);
    onMicrotask(() => this.pump());
  }

  private stopStream(send: StreamedSend): void {
    const { link } = send;
    if (link && link === this.link && link.isActive) {
      if (this.physical!.dialect.features.mishandlesAbort) {
        this.halt(link);
      } else {
        if (send.isInFlight) this.inFlight--;
        link.abort();
      }
      // A delivery that never becomes whole gets no outcome.
      send.isInFlight = false;
    }
    send.stop();
  }

  /** A broker drops a partial message with its link. Earlier ones get time for their outcome, or they would go twice. */
  private halt(link: SenderLink): OutgoingDelivery {
    const halted = link.halt();
    const replace = (): void => {
      stopTimer(timer);
      if (this.link === link) this.owner.reattach();
    };
    const timer = startTimer(this.owner.keeper.settings.operationTimeout, replace).unref();
    const replaceIfAnswered = (): void => {
      if (this.inFlight === Number(!halted.settled && !halted.remotelySettled)) onMicrotask(replace);
    };
    link.handler.onUpdate = (delivery) => {
      this.onUpdate(delivery);
      replaceIfAnswered();
    };
    onMicrotask(replaceIfAnswered);
    return halted;
  }

  private transmit(link: SenderLink, send: PendingSend): void {
    let delivery: OutgoingDelivery;
    try {
      if (send.size > this.sizeLimit) throw new MessageTooLargeError(send.size, this.sizeLimit, "the broker's limit");
      if (send.message) this.physical!.dialect.checkMessage(send.message);
      delivery = send.transmit(link, send.options && this.transferOptions(send));
    } catch (error) {
      // A throw without a value would pass for a success.
      return this.finish(send, error ?? new SendError(`A message ${this.owner.label} was refused without a reason`));
    }
    const isStream = send instanceof StreamedSend;
    if (isStream) this.streaming = send;
    delivery.context = send;
    if (delivery.settled) return isStream ? undefined : this.finishOnceWritten(send, delivery);
    send.isInFlight = true;
    this.inFlight++;
    if (send.isSuspect) this.loneSuspect = send;
  }

  private transferOptions(send: PendingSend): TransferOptions {
    const { settled, tag, messageFormat, transaction } = send.options!;
    return { settled, tag, messageFormat, state: transaction?.stateOn(this.physical!, this.link!, this) };
  }

  private onWritten(): void {
    const send = this.settledTail;
    if (!send) return;
    this.settledTail = undefined;
    send.isInFlight = false;
    this.finish(send);
  }

  private onUpdate(delivery: OutgoingDelivery): void {
    const send = delivery.context as PendingSend;
    const reported = delivery.remoteState;
    if (reported && send.options) this.owner.keeper.notify(send.options.onRemoteState, reported);
    const state = reported?.kind === 'transactional-state' ? reported.outcome : reported;
    if (!delivery.remotelySettled) {
      if (!state || state.kind === 'received') return;
      delivery.update();
    }
    send.isInFlight = false;
    this.inFlight--;
    if (send === this.loneSuspect) this.loneSuspect = undefined;
    if (state?.kind === 'accepted') {
      if (!delivery.link.isSending(delivery)) send.recyclePayload();
      this.finish(send);
    } else if (!send.isDone) {
      this.onRefused(send, refusalError(this.owner.label, state));
    }
    if (this.waiting.peek()?.isSuspect || send.isSuspect) this.pump();
  }

  private onRefused(send: PendingSend, error: SendError): void {
    send.retries ??= new RetrySchedule(this.owner.keeper.settings.errorPolicy, 'message');
    const isBusy = error.condition === 'com.microsoft:server-busy';
    const retryIn = send.isRepeatable ? send.retries.next(error, isBusy) : undefined;
    if (retryIn === undefined) this.finish(send, error);
    else this.sendAgainIn(retryIn, send);
    if (error.outcome === 'released') this.owner.onReleased(error);
  }

  private sendAgainIn(retryIn: number, send: PendingSend): void {
    this.backingOff.add(send);
    startTimer(retryIn, () => {
      if (!this.backingOff.delete(send)) return;
      this.waiting.push(send);
      this.pump();
    }).unref();
  }
}

function refusalError(label: string, state: DeliveryState | undefined): SendError {
  if (state?.kind === 'rejected') {
    const reason = state.error ? explain(state.error) : 'no reason was given. The queue may be full.';
    return new SendError(`The broker rejected a message ${label}: ${reason}`, { ...state.error, outcome: 'rejected' });
  }
  if (state?.kind === 'released' || state?.kind === 'modified') {
    const reason = 'no queue took it. Check that the queue exists, or that the topic has a subscription.';
    return new SendError(`The broker released a message ${label}: ${reason}`, { outcome: state.kind });
  }
  return new SendError(`The broker settled a message ${label} without accepting it`);
}
