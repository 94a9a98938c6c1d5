import { randomUUID } from 'node:crypto';
import type { AmqpError } from '../../codec/errors.js';
import { decodeMessage } from '../../codec/message-reader.js';
import { encodeMessage } from '../../codec/message-writer.js';
import { idText, type Message } from '../../codec/message.js';
import { quoted } from '../../codec/printable.js';
import type { IncomingDelivery, OutgoingDelivery } from '../../engine/deliveries.js';
import type { ReceiverLink } from '../../engine/receiver-link.js';
import type { SenderLink } from '../../engine/sender-link.js';
import { ACCEPTED } from '../../frames/performatives.js';
import { startTimer, stopTimer, type Timer } from '../../timing/clock.js';
import { Fifo } from '../../timing/fifo.js';
import { deferred, type Deferred } from '../../timing/waiting.js';
import type { PhysicalConnection } from '../connecting/physical-connection.js';
import { explain, LinkError, SendError, waitingFor } from '../errors.js';
import { asReceiver, asSender, Attachment } from './attachment.js';

const REPLY_CREDIT = 64;

/** A node of the broker that answers requests, such as a management node. */
export interface RequestNode {
  address: string;
  /** Attaches the two links as a pre-settled link pair, and asks for replies at `$me`. */
  paired?: boolean;
  /** @internal How many requests it is asked at once, as in `ChannelOptions`. */
  window?: number;
}

/** How a channel asks. */
export interface ChannelOptions {
  /** How many requests may be on their way at once. Beyond one they must be safe to repeat. Default: 1. */
  window?: number;
  /** Called when requests wait because the broker takes no transfer. With it they wait for as long as that lasts. */
  onBlocked?(): void;
}

interface Exchange {
  id: string;
  payload: Buffer;
  reply: Deferred<Message>;
  /** Whether it was on its way with others when the broker ended the links. It then goes again, alone. */
  isSuspect: boolean;
}

/** Asks one node. A request fails for an answer that ends the links only if it is known to have been the cause. */
export class RequestChannel {
  private sender: Attachment<SenderLink> | undefined = undefined;
  private isOpen = false;
  private readonly waiting = new Fifo<Exchange>();
  private readonly inFlight = new Map<unknown, Exchange>();
  /** Runs from the latest progress, so that a request does not time out for those ahead of it. */
  private timer: Timer | undefined = undefined;
  private readonly replyAddress = `nestjs-amqp10-${randomUUID()}`;

  constructor(
    private readonly physical: PhysicalConnection,
    private readonly node: RequestNode,
    private readonly options: ChannelOptions = {},
  ) {}

  /** How many requests have no answer yet. */
  get pending(): number {
    return this.waiting.length + this.inFlight.size;
  }

  async request(message: Message): Promise<Message> {
    const id = randomUUID();
    const payload = encodeMessage({ ...message, messageId: id, replyTo: this.node.paired ? '$me' : this.replyAddress });
    const reply = deferred<Message>();
    this.waiting.push({ id, payload, reply, isSuspect: false });
    this.pump();
    return reply.promise;
  }

  private get isBlocked(): boolean {
    return this.options.onBlocked !== undefined && this.sender?.link.session.outgoing.isShutByPeer === true;
  }

  private pump(): void {
    if (this.pending === 0) return;
    if (!this.sender) return void this.attach().catch((error: AmqpError) => this.failAll(error));
    if (!this.isOpen) return;
    const { link } = this.sender;
    for (let next = this.waiting.peek(); next && this.hasRoomFor(next) && link.isSendable; next = this.waiting.peek()) {
      this.inFlight.set(next.id, this.waiting.shift()!);
      link.send(next.payload).context = next.id;
      this.resetTimer();
    }
    this.timer ??= startTimer(this.physical.settings.operationTimeout, () => this.onSilence());
    if (this.waiting.length > 0 && this.isBlocked) this.options.onBlocked!();
  }

  private hasRoomFor(next: Exchange): boolean {
    const [first] = this.inFlight.values();
    return !first || (this.inFlight.size < (this.options.window ?? 1) && !next.isSuspect && !first.isSuspect);
  }

  private async attach(): Promise<void> {
    const { address, paired } = this.node;
    const common = paired ? ({ sndSettleMode: 'settled', properties: { paired: true } } as const) : {};
    const name = paired ? this.replyAddress : undefined;
    const theirs = { address };
    const ours = { address: this.replyAddress };
    if (this.physical.error) throw this.physical.error;
    const sender = new Attachment(this.physical, {
      label: `to ${quoted(address)}`,
      create: asSender,
      isolated: true,
      name,
      fields: { ...common, source: ours, target: theirs },
    });
    const receiver = new Attachment<ReceiverLink>(this.physical, {
      label: `from ${quoted(address)}`,
      create: asReceiver,
      beside: sender,
      name,
      fields: { ...common, source: theirs, target: ours },
    });
    this.sender = sender;
    sender.link.handler.onSendable = () => this.pump();
    sender.link.handler.onUpdate = (delivery) => this.onOutcome(delivery);
    receiver.link.handler.onDelivery = (delivery) => this.onReply(delivery);
    void Promise.race([sender.ended, receiver.ended]).then((error) => {
      receiver.abandon(error);
      sender.abandon(error);
      this.onEnd(error);
    });
    // A link that does not open has ended, which is dealt with above.
    const opened = await Promise.allSettled([sender.opened(), receiver.opened()]);
    if (this.sender !== sender || opened.some(({ status }) => status === 'rejected')) return;
    this.isOpen = true;
    receiver.link.setCredit(REPLY_CREDIT);
    this.pump();
  }

  private onEnd(error: AmqpError): void {
    const wasOpen = this.isOpen;
    this.sender = undefined;
    this.isOpen = false;
    if (!wasOpen || !(error instanceof LinkError)) return this.failAll(error);
    const unanswered = this.takeInFlight();
    if (unanswered.length === 1) unanswered[0].reply.reject(error);
    else if (unanswered.length > 1) this.waiting.prepend(unanswered.map((one) => ({ ...one, isSuspect: true })));
    // Links that end before anything could be sent would otherwise be attached again without end.
    else this.waiting.shift()?.reply.reject(error);
    this.pump();
  }

  private onSilence(): void {
    this.resetTimer();
    if (!this.isBlocked) {
      const error = waitingFor(`an answer from ${quoted(this.node.address)}`)(this.physical.settings.operationTimeout);
      for (const { reply } of this.inFlight.size > 0 ? this.takeInFlight() : this.waiting.takeAll())
        reply.reject(error);
    }
    this.pump();
  }

  private failAll(error: AmqpError): void {
    for (const { reply } of [...this.takeInFlight(), ...this.waiting.takeAll()]) reply.reject(error);
  }

  private takeInFlight(): Exchange[] {
    const all = [...this.inFlight.values()];
    this.inFlight.clear();
    this.resetTimer();
    return all;
  }

  private resetTimer(): void {
    stopTimer(this.timer);
    this.timer = undefined;
  }

  private conclude(id: unknown, settle: (reply: Deferred<Message>) => void): void {
    const exchange = this.inFlight.get(id);
    if (!exchange) return;
    this.inFlight.delete(id);
    this.resetTimer();
    settle(exchange.reply);
    this.pump();
  }

  private onOutcome({ remoteState: state, context: id }: OutgoingDelivery): void {
    if (state?.kind !== 'rejected') return;
    const problem = `${quoted(this.node.address)} refused a request: ${explain(state.error)}`;
    this.conclude(id, ({ reject }) => reject(new SendError(problem, state.error)));
  }

  private onReply(delivery: IncomingDelivery): void {
    delivery.update(ACCEPTED);
    if (delivery.link.credit <= REPLY_CREDIT / 2) delivery.link.setCredit(REPLY_CREDIT);
    let message: Message;
    try {
      message = decodeMessage(delivery.read());
    } catch (error) {
      const [oldest] = this.inFlight.keys();
      return this.conclude(oldest, ({ reject }) => reject(error));
    }
    // Qpid answers an id that reads as a UUID with one of that type.
    this.conclude(idText(message.correlationId), ({ resolve }) => resolve(message));
  }
}
