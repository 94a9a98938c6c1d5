import { decodeMessage, encodeMessage } from 'nestjs-amqp10/engine';

const ACCEPTED = { kind: 'accepted' };
const LOST = { kind: 'lost' };
/** Longer than one `shutdownTimeout` that a run can draw, and shorter than any `sendTimeout`. */
const LATE_CONFIRMATION = 800;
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
    if (broker.way.commitsBySession) transactions.takeSession(state.txnId, link.session);
    const isKnown = refusal || transactions.add(state.txnId, { commit: store, isSend: true });
    return isKnown ? { ...state, outcome: refusal ?? ACCEPTED } : { kind: 'rejected', error: UNKNOWN_TRANSACTION };
  };
  const onDelivery = (delivery) => {
    const outcome = outcomeOf(delivery);
    if (!broker.refuses({ act: 'confirm' })) return delivery.update(outcome);
    broker.world.after(LATE_CONFIRMATION, () => link.isActive && delivery.update(outcome));
  };
  link.handler = { onDelivery };
  link.attach({ source, target, sndSettleMode });
  link.setCredit(10_000);
}

/** The broker's end of a link on which the application receives. */
export class ConsumerLink {
  /** The entry and the name of each unsettled delivery. */
  #held = new Map();
  /** Those of them that a transaction has taken from the link, on a broker that does so at once. */
  #enlisted = new Set();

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
    const { transactions, broker } = this.connection;
    if (broker.way.enlistsAtOnce && this.link.localState !== 'open') return;
    if (this.#enlisted.has(delivery))
      return this.connection.engine.fail(new Error('Cannot find the message to settle'));
    if (state?.kind !== 'transactional-state') return this.#settle(delivery, state ?? { kind: 'released' });
    const commit = (details) => this.#settle(delivery, state.outcome, details);
    if (broker.way.commitsBySession) return void transactions.takeSession(state.txnId, this.link.session).push(commit);
    if (broker.way.enlistsAtOnce) return this.#enlist(delivery, state, commit);
    // After a rollback the delivery stays with its consumer, unsettled (AMQP 1.0, 4.4.4.2).
    const isKnown = transactions.add(state.txnId, {
      isPossible: () => broker.way.commitsWithoutInputs || this.#held.has(delivery),
      commit,
    });
    if (!isKnown) this.link.close(UNKNOWN_TRANSACTION);
  }

  #enlist(delivery, state, commit) {
    // A discharge gives it back to its link, and so to nobody if that has ended.
    const rollback = ({ isOrphan }) => {
      this.#enlisted.delete(delivery);
      if (!isOrphan) return;
      this.#settle(delivery, LOST);
      this.queue.dispatch();
    };
    if (!this.connection.transactions.add(state.txnId, { commit, rollback }))
      return this.link.close(UNKNOWN_TRANSACTION);
    this.#enlisted.add(delivery);
    delivery.update(state, false);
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
    for (const delivery of [...this.#held.keys()]) if (!this.#enlisted.has(delivery)) this.#settle(delivery, LOST);
    queue.dispatch();
  }
}
