import { encodeMessage } from '../../codec/message-writer.js';
import { fixMessage, roughSizeOf } from '../../codec/message-snapshot.js';
import type { Message } from '../../codec/message.js';
import { tryReading } from '../../codec/printable.js';
import { inCleanContext } from '../../timing/async-context.js';
import { onAbort } from '../../timing/signals.js';
import { bounded, budget, deferred } from '../../timing/waiting.js';
import type { NodeAddress } from '../address.js';
import type { ConnectionKeeper } from '../connecting/connection-keeper.js';
import { ConfigurationError, SendBufferFullError, waitingFor } from '../errors.js';
import type { SendObserver, SendOptions } from './pending-send.js';
import type { ScheduledMessage, SendingDialect } from './sending-dialect.js';
import { fixOptions } from './snapshot.js';

/** What a delayed send needs from the sender that it was given to. */
export interface DelayingSender {
  readonly keeper: ConnectionKeeper<SendingDialect>;
  readonly label: string;
  /** Sends the message on the sender itself, or on the one for `via`. */
  sendScheduled(scheduled: ScheduledMessage, options: SendOptions): Promise<void>;
}

function deliveryTimeOf({ delay, deliverAt }: SendOptions): Date {
  const time = deliverAt ? new Date(deliverAt) : new Date(Date.now() + delay!);
  if ((deliverAt && delay) || Number.isNaN(time.getTime()) || (delay !== undefined && !(delay >= 0))) {
    throw new ConfigurationError('Give either delay, as milliseconds from now, or deliverAt, as a valid Date');
  }
  return time;
}

/** One delayed message, from the call until its outcome. */
class DelayedSend {
  readonly stopping = new AbortController();
  readonly done = deferred();
  /** The dialect's work, while that runs. It holds the message, and cannot be stopped. */
  preparation: Promise<unknown> | undefined = undefined;
  /** Whether a sender's buffer has it, and so answers for it to the transaction. */
  isHandedOver = false;

  callOff(reason: unknown): void {
    if (!this.isHandedOver) this.stopping.abort(reason);
  }
}

/** A sender's delayed messages. The dialect turns each delay into an annotation, or into a detour through other queues. */
export class DelayedSends {
  private readonly underWay = new Set<DelayedSend>();
  /** What the limits count: also messages that have failed, while the dialect still holds them. */
  private held = 0;
  private bytes = 0;

  constructor(private readonly sender: DelayingSender) {}

  get count(): number {
    return this.underWay.size;
  }

  async whenDone(): Promise<void> {
    await Promise.all([...this.underWay].map(({ done }) => done.promise));
  }

  failAll(error: unknown): void {
    for (const { stopping } of this.underWay) stopping.abort(error);
  }

  /** Takes a message, or throws if it cannot even wait. */
  add(message: Message, address: NodeAddress, observer: SendObserver, allOptions: SendOptions): void {
    const { keeper } = this.sender;
    const { delay, deliverAt, ...options } = fixOptions(allOptions);
    const time = deliveryTimeOf(allOptions);
    const size = roughSizeOf(message, keeper.settings);
    if (!options.ignoresBufferLimits) this.requireRoom(size);
    const fixed = fixMessage({ ...message }, keeper.settings);
    const { signal, transaction } = options;
    signal?.throwIfAborted();
    const send = new DelayedSend();
    transaction?.beginSend(send, keeper);
    const stopListening = signal && onAbort(signal, () => send.stopping.abort(signal.reason));
    const makeRoom = (): void => {
      this.held--;
      this.bytes -= size;
    };
    const end = (error?: unknown): void => {
      this.underWay.delete(send);
      send.done.resolve();
      stopListening?.();
      if (send.preparation) send.preparation.then(makeRoom, makeRoom);
      else makeRoom();
      transaction?.endSend(send, error);
      if (error === undefined) observer.resolve();
      else
        observer.reject(
          error,
          tryReading(() => encodeMessage(fixed, keeper.settings)),
        );
    };
    this.underWay.add(send);
    this.held++;
    this.bytes += size;
    void inCleanContext(() => this.send(send, fixed, address, time, options).then(() => end(), end));
  }

  private requireRoom(size: number): void {
    const { keeper, label } = this.sender;
    const { maxBufferedMessages, maxBufferedBytes } = keeper.settings;
    if (this.held < maxBufferedMessages && (this.held === 0 || this.bytes + size <= maxBufferedBytes)) return;
    throw new SendBufferFullError(`The send buffer is full: ${this.held} delayed messages ${label} are unconfirmed`);
  }

  /** One time limit covers the wait for a connection, the dialect's work and the send. */
  private async send(
    send: DelayedSend,
    message: Message,
    address: NodeAddress,
    time: Date,
    options: SendOptions,
  ): Promise<void> {
    const { keeper, label } = this.sender;
    const timeLeft = budget(options.timeout ?? keeper.settings.sendTimeout, send.stopping.signal);
    for (;;) {
      const physical = await keeper.whenUp(timeLeft());
      let scheduled: ScheduledMessage = { message };
      try {
        if (time.getTime() > Date.now()) {
          const work = physical.dialect.schedule(message, address, time).finally(() => (send.preparation = undefined));
          send.preparation = work;
          scheduled = await bounded(work, timeLeft(), (waited) => {
            const { blockage } = physical.dialect;
            return waitingFor(`the broker to prepare a delay ${label}${blockage ? `: ${blockage}` : ''}`)(waited);
          });
        }
      } catch (error) {
        // Like any other send, it waits out the loss of a connection.
        if (error === physical.error) continue;
        throw error;
      }
      send.isHandedOver = true;
      return this.sender.sendScheduled(scheduled, { ...options, ...timeLeft() });
    }
  }
}
