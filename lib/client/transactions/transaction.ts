import type { AmqpError } from '../../codec/errors.js';
import { reasonOf } from '../../codec/printable.js';
import type { ControlledTransaction } from '../../engine/transaction-controller.js';
import { ACCEPTED, RELEASED, type DeliveryState, type Outcome } from '../../frames/performatives.js';
import { bounded, budget, deferred, finishesWithin, type Deferred, type WaitOptions } from '../../timing/waiting.js';
import type { ConnectionKeeper } from '../connecting/connection-keeper.js';
import type { PhysicalConnection } from '../connecting/physical-connection.js';
import {
  asAmqpError,
  explain,
  TransactionError,
  TransactionInDoubtError,
  TransactionRolledBackError,
  waitingFor,
} from '../errors.js';
import type { BrokerTraits } from '../links/link-plan.js';
import { CoordinatorPool, type Coordinator } from './coordinator-pool.js';

/** `ending` lasts from the call of `commit` or `rollback` to its result. */
export type TransactionState = 'active' | 'ending' | 'committed' | 'rolled-back' | 'in-doubt';

/** What a transaction needs from a delivery that is accepted in it. */
export interface TransactionInput {
  readonly isLost: boolean;
  readonly isRemotelySettled: boolean;
  lostError(): AmqpError;
  requireUnsettled(): void;
  belongsTo(keeper: ConnectionKeeper): boolean;
  /** Sends the transactional state, and returns false if the delivery's link is gone. */
  enlist(physical: PhysicalConnection, state: DeliveryState): boolean;
  /** Makes the delivery an unsettled one again. */
  leaveTransaction(): void;
  settleAfterTransaction(outcome: Outcome): void;
}

/** Sends and accepts that take effect together or not at all. Pass it as the option `transaction`. */
export class Transaction {
  state: TransactionState = 'active';
  /** @internal Whether a rollback gives accepted deliveries back to the broker, or leaves them to be settled anew. */
  releasesOnRollback = true;
  private pendingSends = 0;
  private sendsDone: Deferred<void> | undefined = undefined;
  private failure: { cause: unknown } | undefined = undefined;
  private readonly accepted = new Set<TransactionInput>();

  private constructor(
    private readonly keeper: ConnectionKeeper,
    private readonly physical: PhysicalConnection<BrokerTraits>,
    private readonly coordinator: Coordinator,
    private readonly declared: ControlledTransaction,
  ) {}

  /** @internal */
  static async begin(keeper: ConnectionKeeper<BrokerTraits>, options: WaitOptions): Promise<Transaction> {
    const timeLeft = budget(options.timeout ?? keeper.settings.operationTimeout, options.signal);
    const physical = await keeper.whenUp(timeLeft());
    const coordinator = await CoordinatorPool.of(physical).acquire(timeLeft());
    const answer = deferred<ControlledTransaction>();
    coordinator.controller.declare(answer.resolve);
    try {
      const declared = await bounded(
        answer.promise,
        timeLeft(),
        waitingFor('the coordinator to declare a transaction'),
      );
      if (declared.state === 'active') return new Transaction(keeper, physical, coordinator, declared);
      const reason = physical.error?.message ?? explain(declared.error);
      throw new TransactionError(`The broker did not begin a transaction: ${reason}`, {
        ...declared.error,
        cause: physical.error,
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
    await bounded(this.whenSent(), timeLeft(), waitingFor("the transaction's sends")).catch((cause) =>
      this.markRollbackOnly(cause),
    );
    // Its message will be delivered again, so committing the rest would double the work.
    for (const delivery of this.accepted) if (delivery.isLost) this.markRollbackOnly(delivery.lostError());
    if (this.declared.state !== 'active') this.markRollbackOnly(await this.coordinator.attachment.ended);
    if (this.failure) {
      await this.undo(timeLeft());
      this.throwIfRollbackOnly();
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

  /** @internal Counts a send in. While the commit waits for earlier sends, one that follows from them may still join. */
  beginSend(keeper: ConnectionKeeper): void {
    if (keeper !== this.keeper)
      throw new TransactionError('A transaction cannot include a sender of another connection');
    if (this.state !== 'ending' || this.pendingSends === 0) this.requireActive('sent in');
    this.pendingSends++;
  }

  /** @internal */
  endSend(error: unknown): void {
    if (error !== undefined) this.markRollbackOnly(error);
    if (--this.pendingSends > 0) return;
    this.sendsDone?.resolve();
    this.sendsDone = undefined;
  }

  /** @internal Makes the commit fail, for this reason. */
  markRollbackOnly(cause: unknown): void {
    this.failure ??= { cause };
  }

  /** @internal */
  whenSent(): Promise<void> {
    return this.pendingSends === 0 ? Promise.resolve() : (this.sendsDone ??= deferred()).promise;
  }

  /** @internal Throws why the transaction cannot commit, if that is known already. */
  throwIfRollbackOnly(): void {
    if (!this.failure) return;
    const { cause } = this.failure;
    throw new TransactionRolledBackError(`The transaction was rolled back: ${reasonOf(cause)}`, { cause });
  }

  /** @internal The state that marks a transfer as its work (AMQP 1.0, 4.4.1). The id holds on its own connection only. */
  stateOn(physical: PhysicalConnection): DeliveryState {
    if (physical !== this.physical || this.declared.state !== 'active') {
      throw new TransactionError('The transaction ended before a message of it could be sent', {
        cause: this.physical.error,
      });
    }
    return { kind: 'transactional-state', txnId: this.id };
  }

  /** @internal */
  enlist(delivery: TransactionInput): void {
    this.requireActive('accepted in');
    delivery.requireUnsettled();
    if (!delivery.belongsTo(this.keeper)) {
      throw new TransactionError('A transaction cannot include a delivery of another connection');
    }
    const state = { kind: 'transactional-state', txnId: this.id, outcome: ACCEPTED } as const;
    if (!delivery.enlist(this.physical, state)) {
      this.markRollbackOnly(delivery.lostError());
      throw delivery.lostError();
    }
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

  /** Returns what cut the exchange short, if anything did. Giving up the link makes the broker roll back (AMQP 1.0, 4.2). */
  private async discharge(action: 'commit' | 'rollback', options: WaitOptions): Promise<AmqpError | undefined> {
    const { attachment, controller } = this.coordinator;
    const answer = deferred<ControlledTransaction>();
    controller.discharge(this.declared, action, answer.resolve);
    await bounded(answer.promise, options, waitingFor(`the coordinator to answer a ${action}`)).catch((error) =>
      attachment.abandon(asAmqpError(error, reasonOf)),
    );
    if (!attachment.link.isActive) return attachment.ended;
    CoordinatorPool.of(this.physical).release(this.coordinator);
    return undefined;
  }

  private conclude(state: TransactionState): void {
    this.state = state;
    for (const delivery of this.accepted) {
      if (state === 'rolled-back' && !this.releasesOnRollback && !delivery.isRemotelySettled) {
        delivery.leaveTransaction();
        continue;
      }
      // After a rollback ActiveMQ leaves the message with the consumer until it is settled.
      delivery.settleAfterTransaction(state === 'committed' ? ACCEPTED : RELEASED);
    }
  }
}
