import { EXISTING_ONLY, parseEmbeddedAddress } from '../../client/internal.js';
import { joined } from '../../codec/byte-cursor.js';
import { AmqpError } from '../../codec/errors.js';
import { BATCH_MESSAGE_FORMAT, unpackBatch } from '../../codec/message-batch.js';
import { decodeMessage } from '../../codec/message-reader.js';
import { encodeMessage } from '../../codec/message-writer.js';
import type { IncomingDelivery } from '../../engine/deliveries.js';
import { conditionFor } from '../../engine/errors.js';
import type { ReceiverLink } from '../../engine/receiver-link.js';
import { ACCEPTED, RELEASED, type DeliveryState } from '../../frames/performatives.js';
import { ignore } from '../../timing/waiting.js';
import type { Queue } from './queue.js';
import type { Store } from './store.js';
import { StoredMessage } from './stored-message.js';
import { UNKNOWN_TRANSACTION, type Transactions } from './transactions.js';

const CREDIT = 500;

type Destination = Queue | { topic: string };

/** The broker's end of a link on which a client sends. */
export class ProducerLink {
  /** `undefined` for the anonymous relay. */
  private readonly destination: Destination | undefined;
  private readonly mayCreate: boolean;

  /** Attaches the link, or throws why it is refused. */
  constructor(
    private readonly link: ReceiverLink,
    private readonly store: Store,
    private readonly transactions: Transactions,
    maxMessageSize: number,
  ) {
    const { source, target = {}, sndSettleMode } = link.remote!;
    this.mayCreate = !target.capabilities?.includes(EXISTING_ONLY);
    const temporary = target.dynamic ? store.temporaryQueue() : undefined;
    this.destination = temporary ?? (target.address ? this.resolve(target.address) : undefined);
    link.handler = {
      onDelivery: (delivery) => this.onDelivery(delivery),
      onAborted: () => this.topUp(),
      onClose: () => temporary && store.delete(temporary),
    };
    const address = temporary?.name ?? target.address;
    link.attach({ source, target: { ...target, address }, sndSettleMode, maxMessageSize: BigInt(maxMessageSize) });
    this.topUp();
  }

  private resolve(address: string): Destination {
    const node = parseEmbeddedAddress(address);
    return 'queue' in node ? this.store.queue(node.queue, this.mayCreate) : node;
  }

  private exists(destination: Destination): boolean {
    return 'topic' in destination || this.store.queues.get(destination.name) === destination;
  }

  private topUp(): void {
    if (this.link.credit <= CREDIT / 2) this.link.setCredit(CREDIT);
  }

  private onDelivery(delivery: IncomingDelivery): void {
    if (this.destination && !this.exists(this.destination)) {
      return this.link.close({ condition: 'amqp:resource-deleted', description: 'The queue was deleted' });
    }
    let state: DeliveryState;
    try {
      state = this.route(delivery);
    } catch (error) {
      if (!(error instanceof AmqpError)) throw error;
      state = error.condition === 'amqp:not-found' ? RELEASED : { kind: 'rejected', error: conditionFor(error) };
    }
    delivery.update(state);
    this.topUp();
  }

  private route(delivery: IncomingDelivery): DeliveryState {
    const payload = joined(delivery.read());
    const isBatch = delivery.messageFormat === BATCH_MESSAGE_FORMAT;
    const payloads = isBatch ? unpackBatch(decodeMessage(payload)).map((message) => encodeMessage(message)) : [payload];
    const destination = this.destination ?? this.resolve(relayAddressOf(payload));
    const commit = (): void => {
      for (const one of payloads) {
        if ('topic' in destination) this.store.publishToTopic(destination.topic, one);
        else this.store.enqueue(destination, new StoredMessage(one));
      }
    };
    const state = delivery.remoteState;
    if (state?.kind !== 'transactional-state') {
      commit();
      return ACCEPTED;
    }
    const isKnown = this.transactions.add(state.txnId, {
      isPossible: () => this.exists(destination),
      commit,
      rollback: ignore,
    });
    return isKnown ? { ...state, outcome: ACCEPTED } : { kind: 'rejected', error: UNKNOWN_TRANSACTION };
  }
}

function relayAddressOf(payload: Buffer): string {
  const { to } = decodeMessage(payload);
  if (!to)
    throw new AmqpError('A message on an anonymous link needs the field to', { condition: 'amqp:invalid-field' });
  return to;
}
