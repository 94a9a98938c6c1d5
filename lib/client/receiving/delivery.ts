import type { Readable } from 'node:stream';
import { joined, type Chunks } from '../../codec/byte-cursor.js';
import type { AmqpError, ErrorCondition } from '../../codec/errors.js';
import { decodeMessage, MessageReader } from '../../codec/message-reader.js';
import type { Message, MessageHeader, MessageId } from '../../codec/message.js';
import { ownCopyOf, SLAB_SIZE } from '../../codec/slabs.js';
import type { IncomingDelivery } from '../../engine/deliveries.js';
import { IllegalStateError } from '../../engine/errors.js';
import { ACCEPTED, RELEASED, type DeliveryState, type Outcome } from '../../frames/performatives.js';
import { bounded, deferred, ignore, timeoutOr, type Deferred, type WaitOptions } from '../../timing/waiting.js';
import type { ConnectionKeeper } from '../connecting/connection-keeper.js';
import type { PhysicalConnection } from '../connecting/physical-connection.js';
import { DeliveryLostError, explain, MessageAlreadySettledError, MessageTooLargeError, waitingFor } from '../errors.js';
import type { BrokerTraits } from '../links/link-plan.js';
import type { Transaction } from '../transactions/transaction.js';
import { headerIn, withOriginalId } from './message-parts.js';
import { conditionOf, modifiedOutcome, type ModifyOptions } from './outcomes.js';
import type { StreamedBody } from './streamed-body.js';

const DONE = Promise.resolve();

/** How to accept a delivery. The wait is for the broker's answer in settle mode `second`. */
export interface AcceptOptions extends WaitOptions {
  /** Makes the accept part of a transaction. If that rolls back, the delivery is released. */
  transaction?: Transaction;
}

/** What a delivery needs from its receiver. */
export interface DeliveryOwner {
  readonly keeper: ConnectionKeeper;
  readonly physical: PhysicalConnection | undefined;
  readonly label: string;
  readonly address: string | undefined;
  readonly error: AmqpError | undefined;
  readonly sourcePlan: { originalIdProperty?: string; recordedSource?: string; retryOutcome?: unknown } | undefined;
  readonly broker: BrokerTraits;
  translateOutcome(wanted: Outcome): Outcome;
  onRevoke(delivery: Delivery, error: AmqpError): void;
  onSettled(delivery: Delivery): void;
  watch(delivery: Delivery): void;
  unwatch(delivery: Delivery): void;
}

/** A received message and the means to settle it, once. */
export class Delivery {
  /** Whether this application has given it an outcome. */
  isSettled = false;
  /** @internal Stops what the dialect does while the message is held, such as renewing its lock. */
  stopUpkeep: (() => void) | undefined = undefined;
  /** @internal Whether it waits for the application. Only the receiver's buffer writes it. */
  isInLine = false;
  /** @internal */
  streamed: StreamedBody | undefined = undefined;
  /** @internal Tells its transaction that the sender has changed its state, or that the link has ended. */
  onNews: (() => void) | undefined = undefined;
  private decoded: Message | undefined = undefined;
  private sections: MessageReader | undefined = undefined;
  private answer: Deferred<void> | undefined = undefined;
  /** Why the broker has taken it back, although its link is open. */
  private revocation: DeliveryLostError | undefined = undefined;
  /** From a rollback until the next accept. Artemis settles such a delivery as its link ends, yet delivers it again. */
  declare private wasRolledBack?: boolean;

  /** @internal */
  constructor(
    /** @internal */ readonly receiver: DeliveryOwner,
    /** @internal */ readonly incoming: IncomingDelivery,
    private bytes: Chunks,
  ) {}

  /** Decoded when first read, which throws a DecodeError if the bytes are no message. Of a stream: all but the body. */
  get message(): Message {
    return (this.decoded ??= this.streamed
      ? this.streamed.withFooterToCome(this.asShown(this.streamed.message))
      : this.asShown(this.reader.toMessage()));
  }

  /** The body while it arrives. Only on a receiver with the option `stream`. */
  get stream(): Readable {
    if (!this.streamed) throw new IllegalStateError('Only a receiver with the option stream has streamed bodies');
    return this.streamed.readable;
  }

  /** The message as it was on the wire. Empty if it was streamed. */
  get encoded(): Buffer {
    return joined(this.bytes);
  }

  get tag(): Buffer {
    return this.incoming.tag;
  }

  get messageFormat(): number {
    return this.incoming.messageFormat;
  }

  /** The latest state that the sender reported. */
  get remoteState(): DeliveryState | undefined {
    return this.incoming.remoteState;
  }

  /** Whether the sender has settled it, so that no outcome reaches the broker. */
  get isRemotelySettled(): boolean {
    return this.incoming.remotelySettled;
  }

  /** Whether its link has ended or the broker has taken it back. It cannot be settled, and is delivered again. */
  get isLost(): boolean {
    const { link, remotelySettled } = this.incoming;
    return (link.localState !== 'open' && (!remotelySettled || this.wasRolledBack)) || this.revocation !== undefined;
  }

  /** @internal */
  get hasLinkEnded(): boolean {
    return this.incoming.link.localState !== 'open';
  }

  /** @internal Whether the sender gave it up part of the way through, and so still has it. */
  get isAborted(): boolean {
    return this.incoming.isAborted;
  }

  /** @internal Whether the whole message is here, so that a copy of it can be sent. */
  get isCopyable(): boolean {
    return !this.streamed && !this.incoming.isDiscarded;
  }

  /** @internal The bytes that have arrived. */
  get size(): number {
    return this.incoming.size;
  }

  /** @internal */
  get isStreamed(): boolean {
    return this.streamed !== undefined;
  }

  /** @internal The address of its source, as the broker gave it. */
  get sourceAddress(): string | undefined {
    return this.receiver.address;
  }

  /** @internal The properties and the body, without decoding the rest. The id is left out. */
  readEssentials(): Message {
    return this.streamed ? this.streamed.message : this.reader.toEssentials();
  }

  /** @internal The message in memory of its own, so that changing it changes nothing here. */
  copyMessage(): Message {
    if (this.streamed) return this.streamed.copyHead(this.message);
    if (!this.isCopyable) return this.message;
    return this.asShown(decodeMessage(Buffer.concat([this.bytes].flat()), this.receiver.keeper.settings));
  }

  /** @internal Moves a small message out of the slab that it was read into, which it would otherwise keep alive. */
  leaveSlab(): void {
    if (!this.isCopyable || this.incoming.size > SLAB_SIZE) return;
    this.bytes = ownCopyOf(this.encoded);
    this.decoded = this.sections = undefined;
    Object.assign(this.incoming, { tag: ownCopyOf(this.tag) });
  }

  /** @internal */
  readHeader(): MessageHeader {
    if (this.incoming.firstBytes) return headerIn(this.incoming.firstBytes);
    return this.streamed ? this.streamed.message : this.reader.header();
  }

  /** @internal */
  readMessageId(): MessageId | undefined {
    if (this.receiver.sourcePlan?.originalIdProperty) return this.message.messageId;
    return this.streamed ? this.streamed.message.messageId : this.reader.messageId();
  }

  /** @internal The application properties with these keys, or `undefined` if the message has none at all. */
  findApplicationProperties(keys: readonly string[]): Record<string, unknown> | undefined {
    return this.streamed ? this.streamed.message.applicationProperties : this.reader.findApplicationProperties(keys);
  }

  /** @internal Negative if it arrived before the other. Delivery ids are serial numbers (AMQP 1.0, 2.8.8). */
  compareArrival(other: Delivery): number {
    return (this.incoming.id - other.incoming.id) | 0;
  }

  private asShown(message: Message): Message {
    return withOriginalId(message, this.receiver.sourcePlan?.originalIdProperty);
  }

  private get reader(): MessageReader {
    const { settings } = this.receiver.keeper;
    if (this.incoming.isDiscarded) {
      throw new MessageTooLargeError(this.incoming.size, settings.maxMessageSize, 'the option maxMessageSize');
    }
    return (this.sections ??= new MessageReader(this.bytes, settings));
  }

  /**
   * The message was handled: the broker removes it. Fails as `settle` does, or with TransactionError if its
   * transaction has ended.
   */
  accept(options?: AcceptOptions): Promise<void> {
    if (!options?.transaction) return this.settle(ACCEPTED, options);
    return new Promise((resolve) => resolve(options.transaction!.enlist(this)));
  }

  /**
   * The message is invalid: the broker dead-letters it if it is set up to, and else drops it. Fails as `settle` does.
   */
  reject(error?: ErrorCondition | Error): Promise<void> {
    return this.settle({ kind: 'rejected', error: conditionOf(error) });
  }

  /** The message was not handled: the broker delivers it again. Fails as `settle` does. */
  release(): Promise<void> {
    return this.settle(RELEASED);
  }

  /** Like `release`, with a note for the broker. Fails as `settle` does. */
  modify(options: ModifyOptions = {}): Promise<void> {
    return this.settle(modifiedOutcome(options));
  }

  /** Reports a state, such as `received`, without settling. Throws MessageAlreadySettledError or DeliveryLostError. */
  update(state: DeliveryState): void {
    this.requireUnsettled();
    if (!this.incoming.update(state, false)) throw this.lostError();
  }

  /**
   * Gives the delivery any outcome. Rejects with MessageAlreadySettledError, or with DeliveryLostError if the broker
   * will deliver it again. Only settle mode `second` waits for the broker: after its TimeoutError the outcome has been
   * sent, and may or may not have taken effect.
   */
  settle(outcome: Outcome, options?: WaitOptions): Promise<void> {
    try {
      return this.settleNow(outcome, options) ?? DONE;
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }

  /** @internal Throws instead of rejecting, and gives a promise only where the broker's answer is awaited. */
  settleNow(wanted: Outcome, options?: WaitOptions): Promise<void> | undefined {
    const { incoming, receiver } = this;
    this.requireUnsettled();
    if (this.isLost) throw this.lostError();
    const outcome = wanted === ACCEPTED ? wanted : receiver.translateOutcome(wanted);
    const isConfirmed =
      incoming.link.local!.rcvSettleMode === 'second' &&
      !incoming.remotelySettled &&
      incoming.link.remote!.rcvSettleMode === 'second';
    if (this.awaitsLastFrame) return this.settleOnceWhole(outcome);
    incoming.update(outcome, !isConfirmed);
    this.markSettled();
    return isConfirmed ? this.awaitAnswer(outcome, options) : undefined;
  }

  /** @internal Whether it is still arriving, from a broker that must not be told of it before it is whole. */
  get awaitsLastFrame(): boolean {
    return this.incoming.isPartial && this.receiver.broker.features.settlesOnlyWhole === true;
  }

  /** @internal Drops what is yet to come of a streamed body. Resolves after its last frame, or the end of its link. */
  discardRest(): Promise<void> {
    return this.streamed?.discardRest() ?? DONE;
  }

  /** @internal The broker has taken it back. It sends nothing more on the link until that is confirmed. */
  revoke(error: DeliveryLostError): void {
    if (this.isSettled || this.isLost) return;
    this.revocation = error;
    this.incoming.update(RELEASED);
    this.stopUpkeep?.();
    if (this.incoming.isPartial) this.streamed?.fail(error);
    this.receiver.onSettled(this);
    this.receiver.onRevoke(this, error);
  }

  private async settleOnceWhole(outcome: Outcome): Promise<void> {
    this.isSettled = true;
    await this.discardRest();
    // An outcome that cannot be written leaves it unsettled, as it does a whole message.
    this.isSettled = false;
    const isSent = this.incoming.update(outcome);
    this.markSettled();
    if (!isSent) throw this.lostError();
  }

  /** @internal */
  belongsTo(keeper: ConnectionKeeper): boolean {
    return this.receiver.keeper === keeper;
  }

  /** @internal */
  isOn(physical: PhysicalConnection): boolean {
    return this.receiver.physical === physical;
  }

  /** @internal */
  joinTransaction(): boolean {
    this.isSettled = !this.isLost;
    return this.isSettled;
  }

  /** @internal */
  enlist(state: DeliveryState, onNews: () => void): void {
    this.onNews = onNews;
    this.wasRolledBack &&= false;
    this.receiver.watch(this);
    this.incoming.update(state, false);
  }

  /** @internal */
  leaveTransaction(): void {
    this.isSettled = false;
    this.onNews = undefined;
    this.wasRolledBack = true;
  }

  /** @internal */
  settleAfterTransaction(outcome: Outcome | undefined): void {
    this.onNews = undefined;
    if (outcome && this.awaitsLastFrame) return void this.settleOnceWhole(outcome).catch(ignore);
    if (outcome) this.incoming.update(outcome);
    this.markSettled();
  }

  private markSettled(): void {
    this.isSettled = true;
    this.stopUpkeep?.();
    this.streamed?.discard();
    this.receiver.onSettled(this);
  }

  /** @internal */
  requireUnsettled(): void {
    if (this.isSettled) throw new MessageAlreadySettledError(`A message ${this.receiver.label} was settled twice`);
  }

  /** @internal */
  lostError(): DeliveryLostError {
    if (this.revocation) return this.revocation;
    if (this.isAborted) return new DeliveryLostError(`The sender aborted a message ${this.receiver.label}`);
    const message = `A message ${this.receiver.label} cannot be settled: its link has ended, and the broker delivers it again`;
    return new DeliveryLostError(message, { cause: this.receiver.error });
  }

  /** @internal Called when the sender has settled it, or the link has ended. */
  onRemoteEnd(): void {
    this.answer?.resolve();
  }

  private async awaitAnswer(outcome: Outcome, options: WaitOptions | undefined): Promise<void> {
    const { incoming, receiver } = this;
    this.answer = deferred();
    receiver.watch(this);
    try {
      const wait = {
        timeout: timeoutOr(options?.timeout, receiver.keeper.settings.operationTimeout),
        signal: options?.signal,
      };
      await bounded(this.answer.promise, wait, waitingFor(`the broker to confirm a settlement ${receiver.label}`));
    } finally {
      receiver.unwatch(this);
      incoming.update(outcome);
    }
    const state = incoming.remoteState;
    // An abort settles the delivery, but is no answer.
    if (!incoming.remotelySettled || (incoming.isAborted && !state)) throw this.lostError();
    const ownCondition = outcome.kind === 'rejected' ? outcome.error?.condition : undefined;
    if (state?.kind === 'rejected' && state.error && state.error.condition !== ownCondition) {
      throw new DeliveryLostError(
        `The broker refused a settlement ${receiver.label}: ${explain(state.error)}`,
        state.error,
      );
    }
  }
}
