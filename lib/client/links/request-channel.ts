import { randomUUID } from 'node:crypto';
import { decodeMessage } from '../../codec/message-reader.js';
import { encodeMessage } from '../../codec/message-writer.js';
import type { Message } from '../../codec/message.js';
import { quoted } from '../../codec/printable.js';
import type { IncomingDelivery, OutgoingDelivery } from '../../engine/deliveries.js';
import type { ReceiverLink } from '../../engine/receiver-link.js';
import type { SenderLink } from '../../engine/sender-link.js';
import { ACCEPTED } from '../../frames/performatives.js';
import { bounded, deferred, ignore, type Deferred } from '../../timing/waiting.js';
import type { PhysicalConnection } from '../connecting/physical-connection.js';
import { explain, SendError, waitingFor } from '../errors.js';
import { asReceiver, asSender, Attachment } from './attachment.js';

/** A node of the broker that answers requests, such as a management node. */
export interface RequestNode {
  address: string;
  /** Attaches the two links as a pre-settled link pair, and asks for replies at `$me`. */
  paired?: boolean;
}

interface Exchange {
  id: string;
  reply: Deferred<Message>;
}

/** Asks one node one question at a time, so that an answer that ends the links is known to belong to that question. */
export class RequestChannel {
  private links: Promise<Attachment<SenderLink>> | undefined = undefined;
  private turn: Promise<unknown> = Promise.resolve();
  private current: Exchange | undefined = undefined;
  private readonly replyAddress = `nestjs-amqp10-${randomUUID()}`;

  constructor(
    private readonly physical: PhysicalConnection,
    private readonly node: RequestNode,
  ) {}

  request(message: Message): Promise<Message> {
    const reply = this.turn.then(() => this.exchange(message));
    this.turn = reply.catch(ignore);
    return reply;
  }

  private async exchange(message: Message): Promise<Message> {
    const sender = await (this.links ??= this.attach());
    const { id, reply } = (this.current = { id: randomUUID(), reply: deferred<Message>() });
    const replyTo = this.node.paired ? '$me' : this.replyAddress;
    const payload = encodeMessage({ ...message, messageId: id, replyTo });
    const send = (): void => {
      if (this.current?.id !== id || !sender.link.isSendable) return;
      sender.link.handler.onSendable = undefined;
      sender.link.send(payload);
    };
    sender.link.handler.onSendable = send;
    if (sender.link.ending) reply.reject(await sender.ended);
    send();
    const timeout = this.physical.settings.operationTimeout;
    return bounded(reply.promise, { timeout }, waitingFor(`an answer from ${quoted(this.node.address)}`)).finally(
      () => {
        this.current = undefined;
      },
    );
  }

  private async attach(): Promise<Attachment<SenderLink>> {
    const { address, paired } = this.node;
    const common = paired ? ({ sndSettleMode: 'settled', properties: { paired: true } } as const) : {};
    const name = paired ? this.replyAddress : undefined;
    const theirs = { address };
    const ours = { address: this.replyAddress };
    // A throw before the first await would come before `links` is assigned, and so stay cached.
    await Promise.resolve();
    try {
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
      sender.link.handler.onUpdate = (delivery) => this.onOutcome(delivery);
      receiver.link.handler.onDelivery = (delivery) => this.onReply(delivery);
      void Promise.race([sender.ended, receiver.ended]).then((error) => {
        this.links = undefined;
        receiver.abandon(error);
        sender.abandon(error);
        this.current?.reply.reject(error);
      });
      await Promise.all([sender.opened(), receiver.opened()]);
      receiver.link.setCredit(8);
      return sender;
    } catch (error) {
      this.links = undefined;
      throw error;
    }
  }

  private onOutcome({ remoteState: state }: OutgoingDelivery): void {
    if (state?.kind !== 'rejected') return;
    this.current?.reply.reject(
      new SendError(`${quoted(this.node.address)} refused a request: ${explain(state.error)}`, state.error),
    );
  }

  private onReply(delivery: IncomingDelivery): void {
    delivery.update(ACCEPTED);
    delivery.link.setCredit(8);
    try {
      const message = decodeMessage(delivery.read());
      if (message.correlationId === this.current?.id) this.current?.reply.resolve(message);
    } catch (error) {
      this.current?.reply.reject(error);
    }
  }
}
