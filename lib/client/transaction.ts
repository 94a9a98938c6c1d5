import type { AmqpError } from '../codec/errors.js';
import { reasonOf } from '../codec/printable.js';
import type { ControlledTransaction } from '../engine/transaction-controller.js';
import { ACCEPTED, RELEASED, type DeliveryState } from '../frames/performatives.js';
import type { ConnectionKeeper } from './connection-keeper.js';
import type { Coordinator } from './coordinator-pool.js';
import type { Delivery } from './delivery.js';
import {
  asAmqpError,
  explain,
  LinkError,
  TransactionError,
  TransactionInDoubtError,
  TransactionRolledBackError,
  UnsupportedError,
} from './errors.js';
import { bounded, budget, deferred, finishesWithin, type Deferred, type WaitOptions } from './waiting.js';
import type { Wire } from './wire.js';

/** `ending` lasts from the call of `commit` or `rollback` to its result. */
export type TransactionState = 'active' | 'ending' | 'committed' | 'rolled-back' | 'in-doubt';

/** Sends and accepts that take effect together or not at all. Pass it as the option `transaction`. */
export class Transaction {
  state: TransactionState = 'active';
  /** @internal Whether a rollback gives accepted deliveries back to the broker, or leaves them to be settled anew. */
  releasesOnRollback = true;
  private pendingSends = 0;
  private sendsDone: Deferred<void> | undefined = undefined;
  private failure: { cause: unknown } | undefined = undefined;
  private readonly accepted = new Set<Delivery>();

  private constructor(
    private readonly keeper: ConnectionKeeper,
    private readonly wire: Wire,
    private readonly coordinator: Coordinator,
    private readonly declared: ControlledTransaction,
  ) {}

  /** @internal */
  static async begin(keeper: ConnectionKeeper, options: WaitOptions): Promise<Transaction> {
    const timeLeft = budget(options.timeout ?? keeper.settings.operationTimeout, options.signal);
    const wire = await keeper.whenUp(timeLeft());
    const coordinator = await acquireCoordinator(wire, timeLeft());
    const answer = deferred<ControlledTransaction>();
    coordinator.controller.declare(answer.resolve);
    try {
      const declared = await bounded(answer.promise, timeLeft(), 'the coordinator to declare a transaction');
      if (declared.state === 'active') return new Transaction(keeper, wire, coordinator, declared);
      const reason = wire.error?.message ?? explain(declared.error);
      throw new TransactionError(`The broker did not begin a transaction: ${reason}`, {
        ...declared.error,
        cause: wire.error,
      });
    } catch (error) {
      coordinator.attachment.abandon(asAmqpError(error, reasonOf));
      throw error;
    }
  }

  /** The broker's id for it. */
  get id(): Buffer {
    return this.declared.id!;
  }

  /** Waits for its sends, then commits. Throws TransactionRolledBackError or TransactionInDoubtError. */
  async commit(options: WaitOptions = {}): Promise<void> {
    this.requireActive('committed');
    this.state = 'ending';
    const timeLeft = budget(options.timeout ?? this.keeper.settings.operationTimeout, options.signal);
    await bounded(this.whenSent(), timeLeft(), "the transaction's sends").catch((cause) => this.doom(cause));
    // Its message will be delivered again, so committing the rest would double the work.
    for (const delivery of this.accepted) if (delivery.isLost) this.doom(delivery.lostError());
    if (this.declared.state !== 'active') this.doom(await this.coordinator.attachment.ended);
    if (this.failure) {
      await this.undo(timeLeft());
      this.throwIfDoomed();
    }
    const cause = await this.discharge('commit', timeLeft());
    const { state, error } = this.declared;
    if (state === 'committed') return this.conclude('committed');
    const reason = cause?.message ?? explain(error);
    this.conclude(state === 'in-doubt' ? 'in-doubt' : 'rolled-back');
    if (state !== 'in-doubt')
      throw new TransactionRolledBackError(`The broker did not commit: ${reason}`, { ...error, cause });
    throw new TransactionInDoubtError(`The commit was not answered, and may or may not have taken effect: ${reason}`, {
      ...error,
      cause,
    });
  }

  /** Undoes its work. A broker that cannot be told rolls back by itself, so this fails only after a commit. */
  async rollback(options: WaitOptions = {}): Promise<void> {
    if (this.state === 'rolled-back') return;
    this.requireActive('rolled back');
    this.state = 'ending';
    await this.undo({ timeout: this.keeper.settings.operationTimeout, ...options });
  }

  /** @internal A send joins. One that an earlier send leads to may still do so while the commit waits. */
  beginSend(keeper: ConnectionKeeper): void {
    if (keeper !== this.keeper)
      throw new TransactionError('A transaction cannot include a sender of another connection');
    if (this.state !== 'ending' || this.pendingSends === 0) this.requireActive('sent in');
    this.pendingSends++;
  }

  /** @internal */
  endSend(error: unknown): void {
    if (error !== undefined) this.doom(error);
    if (--this.pendingSends > 0) return;
    this.sendsDone?.resolve();
    this.sendsDone = undefined;
  }

  /** @internal Makes the commit fail. */
  doom(cause: unknown): void {
    this.failure ??= { cause };
  }

  /** @internal */
  whenSent(): Promise<void> {
    return this.pendingSends === 0 ? Promise.resolve() : (this.sendsDone ??= deferred()).promise;
  }

  /** @internal Throws why the transaction cannot commit, if that is known already. */
  throwIfDoomed(): void {
    if (!this.failure) return;
    const { cause } = this.failure;
    throw new TransactionRolledBackError(`The transaction was rolled back: ${reasonOf(cause)}`, { cause });
  }

  /** @internal The state that marks a transfer as its work. Ids mean nothing on another connection. */
  stateOn(wire: Wire): DeliveryState {
    if (wire !== this.wire || this.declared.state !== 'active') {
      throw new TransactionError('The transaction ended before a message of it could be sent', {
        cause: this.wire.error,
      });
    }
    return { kind: 'transactional-state', txnId: this.id };
  }

  /** @internal */
  enlist(delivery: Delivery): void {
    this.requireActive('accepted in');
    delivery.requireUnsettled();
    if (delivery.receiver.keeper !== this.keeper) {
      throw new TransactionError('A transaction cannot include a delivery of another connection');
    }
    const state = { kind: 'transactional-state', txnId: this.id, outcome: ACCEPTED } as const;
    if (delivery.receiver.wire !== this.wire || !delivery.incoming.update(state, false)) {
      this.doom(delivery.lostError());
      throw delivery.lostError();
    }
    delivery.isSettled = true;
    this.accepted.add(delivery);
  }

  private requireActive(action: string): void {
    if (this.state === 'active') return;
    throw new TransactionError(`A transaction that has ended cannot be ${action}: this one is ${this.state}`);
  }

  private async undo(options: WaitOptions): Promise<void> {
    // A transfer that arrives after the discharge would be an error of its link.
    await finishesWithin(this.whenSent(), { timeout: Math.min(options.timeout ?? 0, 1000) });
    if (this.declared.state === 'active') await this.discharge('rollback', options);
    this.conclude('rolled-back');
  }

  /** Returns what cut the exchange short, if anything did. Giving up the link makes the broker roll back. */
  private async discharge(action: 'commit' | 'rollback', options: WaitOptions): Promise<AmqpError | undefined> {
    const { attachment, controller } = this.coordinator;
    const answer = deferred<ControlledTransaction>();
    controller.discharge(this.declared, action, answer.resolve);
    await bounded(answer.promise, options, `the coordinator to answer a ${action}`).catch((error) =>
      attachment.abandon(asAmqpError(error, reasonOf)),
    );
    if (!attachment.link.isActive) return attachment.ended;
    this.wire.coordinators.release(this.coordinator);
    return undefined;
  }

  private conclude(state: TransactionState): void {
    this.state = state;
    for (const delivery of this.accepted) {
      if (state === 'rolled-back' && !this.releasesOnRollback && !delivery.isRemotelySettled) {
        delivery.isSettled = false;
        continue;
      }
      // After a rollback ActiveMQ leaves the message with the consumer until it is settled.
      delivery.incoming.update(state === 'committed' ? ACCEPTED : RELEASED);
      delivery.markSettled();
    }
  }
}

/** Throws UnsupportedError if the broker has no transactions. */
export async function acquireCoordinator(wire: Wire, options: WaitOptions): Promise<Coordinator> {
  const { name, features } = wire.dialect;
  if (!features.transactions) throw new UnsupportedError(`${name} has no AMQP 1.0 transactions`);
  try {
    return await wire.coordinators.acquire(options);
  } catch (cause) {
    if (!(cause instanceof LinkError) || cause.condition !== 'amqp:not-implemented') throw cause;
    throw new UnsupportedError(`The broker has no AMQP 1.0 transactions: ${cause.message}`, { cause });
  }
}
