import { encodeMessage } from '../../codec/message-writer.js';
import type { Message } from '../../codec/message.js';
import { tryReading } from '../../codec/printable.js';
import { inCleanContext } from '../../timing/async-context.js';
import { bounded, budget } from '../../timing/waiting.js';
import type { NodeAddress } from '../address.js';
import type { ConnectionKeeper } from '../connecting/connection-keeper.js';
import { ConfigurationError, SendBufferFullError, waitingFor } from '../errors.js';
import type { SendObserver, SendOptions } from './pending-send.js';
import type { ScheduledMessage, SendingDialect } from './sending-dialect.js';
import { fixMessage, fixOptions, roughSizeOf } from './snapshot.js';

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

/** A sender's delayed messages. The dialect turns each delay into an annotation, or into a detour through other queues. */
export class DelayedSends {
  private readonly underWay = new Set<Promise<void>>();
  private bytes = 0;

  constructor(private readonly sender: DelayingSender) {}

  get count(): number {
    return this.underWay.size;
  }

  async whenDone(): Promise<void> {
    await Promise.all(this.underWay);
  }

  /** Takes a message, or throws if it cannot even wait. */
  add(message: Message, address: NodeAddress, observer: SendObserver, allOptions: SendOptions): void {
    const { keeper } = this.sender;
    const { delay, deliverAt, ...options } = fixOptions(allOptions);
    const time = deliveryTimeOf(allOptions);
    const size = roughSizeOf(message, keeper.settings);
    if (!options.ignoresBufferLimits) this.requireRoom(size);
    const fixed = fixMessage({ ...message }, keeper.settings);
    options.transaction?.beginSend(keeper);
    const end = (error?: unknown): void => {
      this.underWay.delete(work);
      this.bytes -= size;
      options.transaction?.endSend(error);
      if (error === undefined) observer.resolve();
      else
        observer.reject(
          error,
          tryReading(() => encodeMessage(fixed, keeper.settings)),
        );
    };
    const work: Promise<void> = inCleanContext(() => this.send(fixed, address, time, options).then(() => end(), end));
    this.underWay.add(work);
    this.bytes += size;
  }

  private requireRoom(size: number): void {
    const { keeper, label } = this.sender;
    const { maxBufferedMessages, maxBufferedBytes } = keeper.settings;
    if (this.count < maxBufferedMessages && (this.count === 0 || this.bytes + size <= maxBufferedBytes)) return;
    throw new SendBufferFullError(`The send buffer is full: ${this.count} delayed messages ${label} are unconfirmed`);
  }

  /** One time limit covers the wait for a connection, the dialect's work and the send. */
  private async send(message: Message, address: NodeAddress, time: Date, options: SendOptions): Promise<void> {
    const { keeper, label } = this.sender;
    const timeLeft = budget(options.timeout ?? keeper.settings.sendTimeout, options.signal);
    for (;;) {
      const physical = await keeper.whenUp(timeLeft());
      let scheduled: ScheduledMessage = { message };
      try {
        if (time.getTime() > Date.now()) {
          const work = physical.dialect.schedule(message, address, time);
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
      return this.sender.sendScheduled(scheduled, { ...options, ...timeLeft() });
    }
  }
}
