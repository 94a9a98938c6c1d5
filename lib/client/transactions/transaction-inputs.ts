import type { AmqpError } from '../../codec/errors.js';
import { ACCEPTED, RELEASED, type DeliveryState, type Outcome } from '../../frames/performatives.js';
import { deferred, type Deferred } from '../../timing/waiting.js';
import type { ConnectionKeeper } from '../connecting/connection-keeper.js';
import type { PhysicalConnection } from '../connecting/physical-connection.js';
import { DeliveryLostError, explain } from '../errors.js';

/** What a transaction needs from a delivery that is accepted in it. */
export interface TransactionInput {
  readonly isLost: boolean;
  readonly hasLinkEnded: boolean;
  readonly isAborted: boolean;
  readonly isRemotelySettled: boolean;
  readonly remoteState: DeliveryState | undefined;
  readonly sourceAddress: string | undefined;
  readonly awaitsLastFrame: boolean;
  discardRest(): Promise<void>;
  lostError(): AmqpError;
  requireUnsettled(): void;
  belongsTo(keeper: ConnectionKeeper): boolean;
  isOn(physical: PhysicalConnection): boolean;
  /** Takes it out of the application's hands, and tells the broker nothing. Returns false if it is lost. */
  joinTransaction(): boolean;
  /** Sends the transactional state. From then on `onNews` is called when the broker answers or the link ends. */
  enlist(state: DeliveryState, onNews: () => void): void;
  /** Makes the delivery an unsettled one again. */
  leaveTransaction(): void;
  /** Without an outcome the broker is told nothing. */
  settleAfterTransaction(outcome: Outcome | undefined): void;
}

/** The deliveries that a transaction accepts. The broker hears of them only when the transaction is about to commit. */
export class TransactionInputs {
  private readonly joined: TransactionInput[] = [];
  /** Those whose accept has been written. One that came settled has none. */
  private readonly enlisted = new Set<TransactionInput>();
  /** Those of them whose accept the broker has not answered. */
  private readonly unconfirmed = new Set<TransactionInput>();
  private confirmation: Deferred<void> | undefined = undefined;

  constructor(
    private readonly txnId: Buffer,
    private readonly onFailure: (cause: AmqpError) => void,
  ) {}

  /** Whether the broker may hold any of them in the transaction. */
  get areEnlisted(): boolean {
    return this.enlisted.size > 0;
  }

  /** Whether all that were enlisted are still this receiver's to settle. */
  get areStillHeld(): boolean {
    return [...this.enlisted].every((input) => !input.isLost && !input.isRemotelySettled);
  }

  /** Whether the link of one that was enlisted has ended before the broker settled it. */
  get lostEnlisted(): TransactionInput | undefined {
    return [...this.enlisted].find((input) => input.isLost);
  }

  /** One that was enlisted and whose link has ended, settled or not: Artemis settles them all as it detaches. */
  get enlistedWithoutLink(): TransactionInput | undefined {
    return [...this.enlisted].find((input) => input.hasLinkEnded);
  }

  /** Why one of them will be delivered again, if so. A commit would then double it, or let it overtake. */
  get loss(): AmqpError | undefined {
    const lost = this.joined.find(
      (input) => input.isLost || input.isAborted || isTakenBack(input) || this.isSettledForAnother(input),
    );
    return lost && (lost.isLost || lost.isAborted ? lost.lostError() : refusalOf(lost.remoteState));
  }

  get isAnyUnanswered(): boolean {
    return this.unconfirmed.size > 0;
  }

  /** Whether the accepts have to wait for the rest of a streamed body. */
  get areArriving(): boolean {
    return this.joined.some((input) => input.awaitsLastFrame);
  }

  add(input: TransactionInput): void {
    this.joined.push(input);
  }

  async discardRest(): Promise<void> {
    await Promise.all(this.joined.map((input) => input.discardRest()));
  }

  /** Writes the accepts that have not been written (AMQP 1.0, 4.4.2). */
  enlist(): void {
    const state = { kind: 'transactional-state', txnId: this.txnId, outcome: ACCEPTED } as const;
    for (const input of this.joined) {
      if (input.isRemotelySettled || this.enlisted.has(input)) continue;
      this.enlisted.add(input);
      this.unconfirmed.add(input);
      input.enlist(state, () => this.onNews(input));
    }
  }

  /** Resolves when the broker has answered every accept, or has failed one. */
  whenConfirmed(): Promise<void> {
    return this.unconfirmed.size === 0 ? Promise.resolve() : (this.confirmation ??= deferred()).promise;
  }

  accept(): void {
    for (const input of this.joined) input.settleAfterTransaction(ACCEPTED);
  }

  /** After a rollback an unsettled delivery stays with its receiver until it is settled (AMQP 1.0, 4.4.4.2). */
  release(): void {
    for (const input of this.joined) input.settleAfterTransaction(RELEASED);
  }

  /** Leaves them to the application, to be settled anew. */
  handBack(): void {
    for (const input of this.joined) {
      if (input.isRemotelySettled || isTakenBack(input)) input.settleAfterTransaction(RELEASED);
      else input.leaveTransaction();
    }
  }

  /** Lets go of them without a word to the broker. */
  forget(): void {
    for (const input of this.joined) input.settleAfterTransaction(undefined);
  }

  /** With the state of an attempt that was rolled back. It takes no accept, and yet the broker still has it. */
  private isSettledForAnother({ isRemotelySettled, remoteState: state }: TransactionInput): boolean {
    return isRemotelySettled && state?.kind === 'transactional-state' && !state.txnId.equals(this.txnId);
  }

  private onNews(input: TransactionInput): void {
    if (input.isLost || input.isAborted) return this.fail(input.lostError());
    if (!this.unconfirmed.has(input)) return;
    const state = input.remoteState;
    // A state of another transaction is left from an attempt that was rolled back.
    const isAnswer = state?.kind === 'transactional-state' && state.txnId.equals(this.txnId);
    const outcome = isAnswer ? state.outcome : state;
    if (!input.isRemotelySettled && !(isAnswer && outcome)) return;
    this.unconfirmed.delete(input);
    if (outcome?.kind !== 'accepted') return this.fail(refusalOf(outcome));
    if (this.unconfirmed.size === 0) this.confirmation?.resolve();
  }

  private fail(cause: AmqpError): void {
    this.onFailure(cause);
    (this.confirmation ??= deferred()).resolve();
  }
}

/** A sender that gives a delivery one of these outcomes by itself has not handed the message over. */
function isTakenBack({ remoteState }: TransactionInput): boolean {
  return remoteState?.kind === 'released' || remoteState?.kind === 'modified' || remoteState?.kind === 'rejected';
}

function refusalOf(outcome: DeliveryState | undefined): AmqpError {
  const error = outcome?.kind === 'rejected' ? outcome.error : undefined;
  return new DeliveryLostError(
    `The broker did not take a received message into the transaction: ${explain(error)}`,
    error,
  );
}
