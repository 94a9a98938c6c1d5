import { decodeMessage, encodeMessage } from 'nestjs-amqp10/engine';

const ACCEPTED = { kind: 'accepted' };
const LOST = { kind: 'lost' };
const UNKNOWN_TRANSACTION = { condition: 'amqp:transaction:unknown-id' };

/** The annotation by which a handler can tell the journal which delivery it got. */
export const DELIVERY_NAME = 'x-simulated-delivery';

/** Serves a link on which the application sends. */
export function serveProducer(link, { broker, transactions }) {
  const { source, target, sndSettleMode } = link.remote;
  if (target.address && broker.way.personality.createsQueues) broker.declare(target.address);
  const outcomeOf = (delivery) => {
    const message = decodeMessage(delivery.read());
    const { store, refusal } = broker.admit(target.address ?? message.to, message);
    const state = delivery.remoteState;
    if (state?.kind !== 'transactional-state') return refusal ?? store() ?? ACCEPTED;
    const isKnown = refusal || transactions.add(state.txnId, { commit: store });
    return isKnown ? { ...state, outcome: refusal ?? ACCEPTED } : { kind: 'rejected', error: UNKNOWN_TRANSACTION };
  };
  link.handler = { onDelivery: (delivery) => delivery.update(outcomeOf(delivery)) };
  link.attach({ source, target, sndSettleMode });
  link.setCredit(10_000);
}

/** The broker's end of a link on which the application receives. */
export class ConsumerLink {
  /** The entry and the name of each unsettled delivery. */
  #held = new Map();

  constructor(link, connection) {
    const { broker } = connection;
    const { world, way } = broker;
    const { source, target, sndSettleMode, rcvSettleMode } = link.remote;
    const queue = source.dynamic
      ? connection.temporaryQueue(world.name('temporary'))
      : broker.queues.get(way.personality.queueOf(source.address));
    if (!queue) return void link.close({ condition: 'amqp:not-found' });
    Object.assign(this, { link, connection, world, queue, name: world.name('l') });
    const offset = source.filter?.['rabbitmq:stream-offset-spec']?.value;
    this.offset = offset === 'first' ? 0 : Number(offset ?? queue.entries.length);
    link.handler = {
      onSendable: () => queue.dispatch(),
      onUpdate: (delivery) => this.#onUpdate(delivery),
      onClose: () => this.#onClose(source.dynamic),
    };
    const address = way.personality.addressOf(queue.name);
    link.attach({ source: { ...source, address }, target, sndSettleMode, rcvSettleMode });
    world.note('attached', { link: this.name, queue: queue.name, connection: connection.name });
    queue.consumers.add(this);
  }

  get isReady() {
    return this.link.isSendable;
  }

  take(entry) {
    const name = this.world.name('d');
    const delivery = this.link.send(encodeMessage(this.queue.present(entry, { [DELIVERY_NAME]: name })));
    if (!this.queue.isInput) return;
    this.world.note('delivered', { delivery: name, id: entry.message.messageId, entry: entry.name, link: this.name });
    this.#held.set(delivery, { entry, name });
  }

  #onUpdate(delivery) {
    const state = delivery.remoteState;
    if (state?.kind !== 'transactional-state') return this.#settle(delivery, state ?? { kind: 'released' });
    // After a rollback the delivery stays with its consumer, unsettled (AMQP 1.0, 4.4.4.2).
    const isKnown = this.connection.transactions.add(state.txnId, {
      isPossible: () => this.#held.has(delivery),
      commit: (details) => this.#settle(delivery, state.outcome, details),
    });
    if (!isKnown) this.link.close(UNKNOWN_TRANSACTION);
  }

  #settle(delivery, outcome, details) {
    const held = this.#held.get(delivery);
    if (!this.#held.delete(delivery)) return;
    if (outcome !== LOST) delivery.update(outcome);
    this.world.note('settled', { delivery: held.name, outcome: outcome.kind, ...details });
    this.queue.settle(held.entry, outcome);
    if (outcome !== LOST) this.queue.dispatch();
  }

  #onClose(ownsQueue) {
    const { queue } = this;
    queue.consumers.delete(this);
    if (ownsQueue) queue.broker.queues.delete(queue.name);
    this.world.note('detached', { link: this.name });
    for (const delivery of [...this.#held.keys()]) this.#settle(delivery, LOST);
    queue.dispatch();
  }
}
