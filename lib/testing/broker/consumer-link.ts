import { EXISTING_ONLY, parseEmbeddedAddress } from '../../client/internal.js';
import { Described } from '../../codec/described.js';
import { AmqpError } from '../../codec/errors.js';
import type { OutgoingDelivery } from '../../engine/deliveries.js';
import type { SenderLink } from '../../engine/sender-link.js';
import { ACCEPTED, RELEASED, type Outcome, type Source } from '../../frames/performatives.js';
import type { Queue, QueueConsumer } from './queue.js';
import { parseSelector, type Selector } from './selector.js';
import type { Store } from './store.js';
import type { StoredMessage } from './stored-message.js';
import { UNKNOWN_TRANSACTION, type Transactions } from './transactions.js';

const SELECTOR_DESCRIPTORS: unknown[] = ['apache.org:selector-filter:string', 0x468c00000004n];
const FAILED: Outcome = { kind: 'modified', deliveryFailed: true };

/** The broker's end of a link on which a client receives. */
export class ConsumerLink implements QueueConsumer {
  readonly selector: Selector | undefined;
  private readonly queue: Queue;
  private readonly isTemporary: boolean;
  private readonly held = new Map<OutgoingDelivery, StoredMessage>();
  /** Held deliveries whose outcome waits for a transaction. They outlive the link. */
  private readonly enlisted = new Set<OutgoingDelivery>();

  /** Attaches the link, or throws why it is refused. */
  constructor(
    private readonly link: SenderLink,
    private readonly store: Store,
    private readonly transactions: Transactions,
  ) {
    const { source = {}, target, sndSettleMode, rcvSettleMode } = link.remote!;
    const filter = Object.entries(source.filter ?? {}).find(
      ([, value]) => value instanceof Described && SELECTOR_DESCRIPTORS.includes(value.descriptor),
    );
    this.selector = filter && parseSelector(String((filter[1] as Described).value));
    [this.queue, this.isTemporary] = this.resolve(source);
    link.handler = {
      onSendable: () => this.queue.dispatch(),
      onUpdate: (delivery) => this.onUpdate(delivery),
      onClose: () => this.onClose(),
    };
    const address = source.dynamic ? this.queue.name : source.address;
    link.attach({
      source: { ...source, address, filter: filter && Object.fromEntries([filter]) },
      target,
      sndSettleMode,
      rcvSettleMode,
    });
    this.queue.consumers.add(this);
  }

  get isReady(): boolean {
    return this.link.isSendable;
  }

  take(stored: StoredMessage): void {
    const delivery = this.link.send(stored.payload);
    this.queue.unsettled++;
    if (delivery.settled) this.store.settle(this.queue, stored, ACCEPTED);
    else this.held.set(delivery, stored);
  }

  onQueueDeleted(): void {
    this.link.close({ condition: 'amqp:resource-deleted', description: 'The queue was deleted' });
  }

  private resolve({ dynamic, address, capabilities }: Source): [Queue, boolean] {
    if (dynamic) return [this.store.temporaryQueue(), true];
    if (!address) throw new AmqpError('A source needs an address', { condition: 'amqp:invalid-field' });
    const node = parseEmbeddedAddress(address);
    const mayCreate = !capabilities?.includes(EXISTING_ONLY);
    if ('queue' in node) return [this.store.queue(node.queue, mayCreate), false];
    return [
      this.store.subscribe(node.topic, node.subscription, this.selector, mayCreate),
      node.subscription === undefined,
    ];
  }

  private onUpdate(delivery: OutgoingDelivery): void {
    const state = delivery.remoteState;
    if (state?.kind === 'transactional-state') return this.enlist(delivery, state.txnId, state.outcome);
    const isOutcome = state !== undefined && state.kind !== 'received' && state.kind !== 'declared';
    if (!isOutcome && !delivery.remotelySettled) return;
    this.settle(delivery, isOutcome ? state : (this.link.remote!.source?.defaultOutcome ?? RELEASED));
    this.queue.dispatch();
  }

  private enlist(delivery: OutgoingDelivery, id: Buffer, outcome: Outcome | undefined): void {
    if (!outcome || this.enlisted.has(delivery) || !this.held.has(delivery)) return;
    const end = (result: Outcome | undefined): void => {
      this.enlisted.delete(delivery);
      if (result) this.settle(delivery, result);
      this.queue.dispatch();
    };
    const isKnown = this.transactions.add(id, {
      isPossible: () => this.held.has(delivery),
      commit: () => end(outcome),
      // As the specification says, one that is still unsettled stays with the consumer.
      rollback: () => end(delivery.remotelySettled || this.link.ending ? FAILED : undefined),
    });
    if (isKnown) this.enlisted.add(delivery);
    else this.link.close(UNKNOWN_TRANSACTION);
  }

  private settle(delivery: OutgoingDelivery, outcome: Outcome): void {
    const stored = this.held.get(delivery);
    if (!stored) return;
    this.held.delete(delivery);
    delivery.update(outcome);
    this.store.settle(this.queue, stored, outcome);
  }

  private onClose(): void {
    this.queue.removeConsumer(this);
    const unsettled = [...this.held.keys()].filter((delivery) => !this.enlisted.has(delivery));
    for (const delivery of unsettled.reverse()) this.settle(delivery, FAILED);
    if (this.isTemporary) this.store.delete(this.queue);
    else this.queue.dispatch();
  }
}
