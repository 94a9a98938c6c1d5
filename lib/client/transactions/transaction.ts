import type { AmqpError, AmqpErrorDetails } from '../../codec/errors.js';
import { quoted, reasonOf } from '../../codec/printable.js';
import type { SenderLink } from '../../engine/sender-link.js';
import type { ControlledTransaction } from '../../engine/transaction-controller.js';
import type { DeliveryState } from '../../frames/performatives.js';
import { afterMicrotasks } from '../../timing/clock.js';
import { bounded, budget, finishesWithin, ignore, timeoutOr, type WaitOptions } from '../../timing/waiting.js';
import type { ConnectionKeeper } from '../connecting/connection-keeper.js';
import type { PhysicalConnection } from '../connecting/physical-connection.js';
import {
  ConnectionClosedError,
  DeliveryLostError,
  explain,
  TransactionError,
  TransactionInDoubtError,
  TransactionRolledBackError,
  UnsupportedError,
  waitingFor,
} from '../errors.js';
import type { BrokerTraits } from '../links/link-plan.js';
import { CoordinatorPool } from './coordinator-pool.js';
import type { Coordinator } from './coordinator.js';
import { TransactionInputs, type TransactionInput } from './transaction-inputs.js';
import { TransactionSends, type Carrier, type TransactionSend } from './transaction-sends.js';

/** How long a rollback waits for the transaction's sends to end, before it calls off those that have not gone out. */
const SENDS_GRACE = 1000;

/** `ending` lasts from the call of `commit` or `rollback` to its result. */
export type TransactionState = 'active' | 'ending' | 'committed' | 'rolled-back' | 'in-doubt';

/** Sends and accepts that take effect together or not at all. Pass it as the option `transaction`. */
export class Transaction {
  state: TransactionState = 'active';
  /** @internal Whether a rollback gives accepted deliveries back to the broker, or leaves them to be settled anew. */
  releasesOnRollback = true;
  private takesSends = true;
  private wasCommitWritten = false;
  private rollingBack: Promise<void> | undefined = undefined;
  private failure: { cause: unknown } | undefined = undefined;
  /** The one entity that it may touch, on a broker that allows no more. */
  private entity: string | undefined = undefined;
  private readonly sends: TransactionSends;
  private readonly inputs: TransactionInputs;

  private constructor(
    private readonly keeper: ConnectionKeeper,
    private readonly physical: PhysicalConnection<BrokerTraits>,
    private readonly coordinator: Coordinator,
    private readonly declared: ControlledTransaction,
  ) {
    this.sends = new TransactionSends(this.id);
    this.inputs = new TransactionInputs(this.id, (cause) => {
      this.markRollbackOnly(cause);
      this.sends.stopWaiting();
    });
  }

  /** @internal */
  static async begin(keeper: ConnectionKeeper<BrokerTraits>, options: WaitOptions): Promise<Transaction> {
    const timeLeft = budget(timeoutOr(options.timeout, keeper.settings.operationTimeout), options.signal);
    const physical = await keeper.whenUp(timeLeft());
    const { coordinator, transaction } = await CoordinatorPool.of(physical).begin(timeLeft);
    return new Transaction(keeper, physical, coordinator, transaction);
  }

  /** The broker's id for it. */
  get id(): Buffer {
    return this.declared.id!;
  }

  /**
   * Waits for its sends, then commits. Throws TransactionRolledBackError or TransactionInDoubtError. If that leaves
   * the fate of an accepted delivery unknown, the connection is made again, and the broker delivers what did not
   * commit. A timeout rolls it back while the commit has not been sent, and leaves it in doubt afterwards. The
   * broker still gets `operationTimeout` to answer, and `state` then tells the result.
   */
  async commit(options: WaitOptions = {}): Promise<void> {
    this.requireActive('committed');
    this.state = 'ending';
    const timeLeft = budget(timeoutOr(options.timeout, this.keeper.settings.operationTimeout), options.signal);
    await this.prepare(timeLeft).catch((cause) => this.markRollbackOnly(cause));
    this.takesSends = false;
    if (this.declared.state !== 'active') this.markRollbackOnly(await this.coordinator.ended);
    if (!this.canCommit()) {
      await this.undo(timeLeft());
      return this.throwIfRollbackOnly();
    }
    // The caller's impatience must not cost a healthy connection, as a doubt about an input would.
    const timeout = Math.max(this.keeper.settings.operationTimeout, timeLeft().timeout!);
    const discharged = this.discharge({ timeout });
    if (options.timeout === undefined && !options.signal) return discharged;
    await bounded(discharged.catch(ignore), timeLeft(), waitingFor('the coordinator to answer a commit')).catch(
      (cause) => this.stopWaitingForCommit(cause),
    );
    return discharged;
  }

  /** Undoes its work. A broker that cannot be told never commits it, so this throws only after a commit. */
  async rollback(options: WaitOptions = {}): Promise<void> {
    if (this.state === 'rolled-back') return;
    const wait = { timeout: timeoutOr(options.timeout, this.keeper.settings.operationTimeout), signal: options.signal };
    if (this.rollingBack) return void (await finishesWithin(this.rollingBack, wait));
    this.requireActive('rolled back');
    this.state = 'ending';
    this.takesSends = false;
    this.rollingBack = this.inputs.areEnlisted
      ? this.awaitAnswersToAccepts().then(() => this.undo(wait))
      : this.undo(wait);
    await this.rollingBack;
  }

  /** @internal Counts a send in. While the commit waits for earlier sends, one that follows from them may still join. */
  beginSend(send: TransactionSend, keeper: ConnectionKeeper): void {
    if (keeper !== this.keeper)
      throw new TransactionError('A transaction cannot include a sender of another connection');
    if (!this.takesSends) this.requireActive('sent in');
    this.sends.begin(send);
  }

  /** @internal */
  endSend(send: TransactionSend, error: unknown, isUnanswered = false): void {
    if (error !== undefined) this.markRollbackOnly(error);
    this.sends.end(send, isUnanswered);
  }

  /** @internal Makes the commit fail, for this reason. */
  markRollbackOnly(cause: unknown): void {
    this.failure ??= { cause };
  }

  /** @internal */
  whenSent(): Promise<void> {
    return this.sends.whenDone();
  }

  /** @internal Throws why the transaction cannot commit, if that is known already. */
  throwIfRollbackOnly(): void {
    if (!this.failure) return;
    const { cause } = this.failure;
    throw new TransactionRolledBackError(`The transaction was rolled back: ${reasonOf(cause)}`, { cause });
  }

  /** @internal The state for a transfer that is about to be written. The id holds on its own connection only. */
  stateOn(physical: PhysicalConnection, link: SenderLink, carrier: Carrier): DeliveryState {
    if (this.declared.state !== 'active') throw this.unsentError();
    if (physical !== this.physical) throw this.otherConnectionError();
    this.touch(link.local!.target?.address);
    return this.sends.stateOn(link, carrier);
  }

  /** @internal Throws UnsupportedError if the broker keeps a transaction to one entity, and this address is in another. */
  touch(address: string | undefined): void {
    const { dialect } = this.physical;
    const entity = address === undefined ? undefined : dialect.transactionEntityOf?.(address);
    if (entity === undefined || entity === (this.entity ??= entity)) return;
    throw new UnsupportedError(
      `A transaction on ${dialect.name} covers one queue or topic, and this one has ${quoted(this.entity)}, so it cannot ` +
        `include ${quoted(address!)}. Use the mode 'deferred', or leave that message out of the transaction`,
    );
  }

  /** @internal Accepts a delivery with the commit. */
  enlist(delivery: TransactionInput): void {
    this.requireActive('accepted in');
    delivery.requireUnsettled();
    if (!delivery.belongsTo(this.keeper)) {
      throw new TransactionError('A transaction cannot include a delivery of another connection');
    }
    try {
      this.touch(delivery.sourceAddress);
      if (!delivery.joinTransaction()) throw delivery.lostError();
      this.inputs.add(delivery);
      // It has joined all the same: its link is open, so only the rollback's release gives it back.
      if (!delivery.isOn(this.physical)) throw this.otherConnectionError();
    } catch (error) {
      this.markRollbackOnly(error);
      throw error;
    }
  }

  /**
   * @internal Where the commit has to wait for an answer to its accepts, they share the round trip of the sends. They
   * do not go ahead of a send that waits for its link or for credit, which may well fail.
   */
  writeAcceptsEarly(): void {
    if (this.sends.unwritten === 0) this.writeAcceptsToConfirm();
  }

  private writeAcceptsToConfirm(): void {
    if (!this.physical.dialect.features.confirmsEnlistment || this.declared.state !== 'active') return;
    if (!this.inputs.areArriving && this.mayStillCommit()) this.inputs.enlist();
  }

  private unsentError(): TransactionError {
    return new TransactionError('The transaction ended before a message of it could be sent', {
      cause: this.physical.error,
    });
  }

  private otherConnectionError(): TransactionError {
    const cause = this.physical.error;
    return cause
      ? new TransactionError(`The transaction ended with its connection: ${cause.message}`, { cause })
      : new TransactionError('A transaction cannot include a link that was redirected to another host');
  }

  private requireActive(action: string): void {
    if (this.state === 'active') return;
    throw new TransactionError(`A transaction that has ended cannot be ${action}: this one is ${this.state}`);
  }

  /** A broker commits what it has, so the commit must wait until it is known to have everything. */
  private async prepare(timeLeft: () => WaitOptions): Promise<void> {
    timeLeft().signal?.throwIfAborted();
    this.writeAcceptsEarly();
    // A send that nobody awaits may lead to another.
    for (let seen = -1; seen !== this.sends.begun;) {
      seen = this.sends.begun;
      if (this.sends.pending > 0) await bounded(this.whenSent(), timeLeft(), waitingFor("the transaction's sends"));
      await new Promise<void>(afterMicrotasks);
    }
    this.takesSends = false;
    // Only now, since a send may have been reading that body.
    if (this.inputs.areArriving) {
      await bounded(this.inputs.discardRest(), timeLeft(), waitingFor('the rest of a received message'));
    }
    this.writeAcceptsToConfirm();
    if (!this.inputs.areEnlisted) return;
    const what = waitingFor('the broker to take a received message into the transaction');
    await bounded(this.inputs.whenConfirmed(), timeLeft(), what);
  }

  private mayStillCommit(): boolean {
    const { loss } = this.inputs;
    if (loss) this.markRollbackOnly(loss);
    return !this.failure;
  }

  private canCommit(): boolean {
    if (this.sends.isAnyPartlyWritten) this.markRollbackOnly(partlyWrittenError());
    return this.mayStillCommit();
  }

  private async discharge(options: WaitOptions): Promise<void> {
    // ActiveMQ commits every accept of the session that it has seen, in whichever transaction. Qpid gives an accepted
    // message back if its link ends before the commit. So nothing may come between the accepts and the commit.
    const writeAccepts = (): boolean => {
      this.wasCommitWritten = this.canCommit();
      if (this.wasCommitWritten) this.inputs.enlist();
      return this.wasCommitWritten;
    };
    const cause = await this.awaitAnswer(this.coordinator.commit(this.declared, writeAccepts, options));
    const { state, error } = this.declared;
    if (state === 'committed') return this.concludeCommitted();
    const reason = cause?.message ?? explain(error);
    if (state === 'in-doubt') {
      this.state = 'in-doubt';
      this.leaveInputsToBroker(cause);
      throw inDoubtError(reason, { ...error, cause });
    }
    this.concludeRolledBack(this.wasCommitWritten || state === 'rolled-back', cause);
    if (!this.wasCommitWritten) this.throwIfRollbackOnly();
    throw new TransactionRolledBackError(`The broker did not commit: ${reason}`, { ...error, cause });
  }

  private stopWaitingForCommit(cause: unknown): void {
    if (this.state !== 'ending') return;
    if (this.wasCommitWritten) {
      this.state = 'in-doubt';
      throw inDoubtError(reasonOf(cause), { cause });
    }
    this.markRollbackOnly(cause);
    this.throwIfRollbackOnly();
  }

  private async awaitAnswersToAccepts(): Promise<void> {
    await finishesWithin(this.inputs.whenConfirmed(), { timeout: this.keeper.settings.operationTimeout });
  }

  private async undo(options: WaitOptions): Promise<void> {
    const { coordinator, declared, inputs } = this;
    await finishesWithin(this.whenSent(), { timeout: Math.min(options.timeout ?? 0, SENDS_GRACE) });
    if (this.sends.pending > 0 || this.sends.isAnyPartlyWritten) this.sends.callOff(this.unsentError());
    const danger = this.dangerOfRollback();
    if (danger) coordinator.abandon(danger);
    // Without the answer the connection would have to go, so it gets its time even if the caller's is up.
    const wait = inputs.areEnlisted ? { timeout: this.keeper.settings.operationTimeout } : options;
    const isActive = declared.state === 'active';
    const cause = await (isActive ? this.awaitAnswer(coordinator.rollback(declared, wait)) : coordinator.ended);
    this.concludeRolledBack(declared.state === 'rolled-back', cause);
  }

  /** Why the transaction is better left undischarged, for the broker to roll back by itself. */
  private dangerOfRollback(): AmqpError | undefined {
    // Artemis's rollback gives an accepted message back to its link. If that has ended, nobody gets it until a restart.
    // A broker that is slow to answer may read the rollback together with the close that follows it.
    const { inputs, sends } = this;
    const { enlistedWithoutLink } = inputs;
    if (enlistedWithoutLink) return enlistedWithoutLink.lostError();
    if (!inputs.areEnlisted || !(inputs.isAnyUnanswered || sends.isAnyUnanswered)) return undefined;
    return new TransactionError('The broker has not answered all of its work', this.failure);
  }

  /** Waits for a discharge, and returns what cut it short, if anything did. */
  private async awaitAnswer(discharge: Promise<unknown>): Promise<AmqpError | undefined> {
    const pool = CoordinatorPool.of(this.physical);
    pool.onDischarge();
    await discharge.catch(ignore);
    if (!this.coordinator.isActive) return this.coordinator.ended;
    pool.release(this.coordinator);
    return undefined;
  }

  private concludeCommitted(): void {
    this.state = 'committed';
    // Only a broker that confirms the accepts rules out that their link ended before it read them.
    const crossed = this.physical.dialect.features.confirmsEnlistment ? undefined : this.inputs.lostEnlisted;
    this.inputs.accept();
    if (!crossed) return;
    const error = new DeliveryLostError(
      'A transaction committed as the link of its received message ended. The broker may deliver that message again',
      { cause: crossed.lostError() },
    );
    this.keeper.report({ error, scope: 'connection', retryIn: undefined, isFinal: false });
  }

  private concludeRolledBack(isConfirmed: boolean, cause: AmqpError | undefined): void {
    const { inputs } = this;
    this.state = 'rolled-back';
    // ActiveMQ settles the inputs of a commit that then fails, and keeps them from everybody while their link lasts.
    if (inputs.areEnlisted && !(isConfirmed && inputs.areStillHeld)) this.leaveInputsToBroker(cause);
    else if (this.releasesOnRollback) inputs.release();
    else inputs.handBack();
  }

  /**
   * Releasing a message that the broker holds in a transaction may double it, and keeping it would stall its link and
   * let later ones overtake. Only the end of the connection makes every broker decide, and deliver the rest in order.
   */
  private leaveInputsToBroker(cause: AmqpError | undefined): void {
    const { inputs, physical, keeper } = this;
    if (inputs.areEnlisted) {
      const message = `The connection to ${physical.url.toString()} was closed, so that the broker decides the fate of a message in a transaction`;
      physical.abandon(
        new ConnectionClosedError(cause ? `${message}: ${cause.message}` : message, { cause }),
        keeper.signal,
      );
    }
    inputs.forget();
  }
}

function partlyWrittenError(): TransactionError {
  return new TransactionError('A message of the transaction was still being written when it ended');
}

function inDoubtError(reason: string, details: AmqpErrorDetails): TransactionInDoubtError {
  return new TransactionInDoubtError(
    `The commit was not answered, and may or may not have taken effect: ${reason}`,
    details,
  );
}
