import type { AmqpError } from '../../codec/errors.js';
import type { SenderLink } from '../../engine/sender-link.js';
import type { DeliveryState } from '../../frames/performatives.js';
import { deferred, type Deferred } from '../../timing/waiting.js';

/** What a transaction needs from a send in it. */
export interface TransactionSend {
  /** Fails it, unless the link has all of it already. */
  callOff(reason: AmqpError): void;
}

/** What a transaction needs from the owner of a link that it has sent on. */
export interface Carrier {
  /** Fails the send that the link has written in part, and lets no further frame of it go out. */
  cutOff(link: SenderLink, reason: AmqpError): void;
}

/** The sends of a transaction: how many have no outcome yet, and which links have carried one. */
export class TransactionSends {
  begun = 0;
  /** How many have not begun to go out. A delayed one counts for good. */
  unwritten = 0;
  private readonly unfinished = new Set<TransactionSend>();
  private wasAnyUnanswered = false;
  private isWaitOver = false;
  private readonly state: DeliveryState;
  private readonly links = new Map<SenderLink, Carrier>();
  private done: Deferred<void> | undefined = undefined;

  constructor(txnId: Buffer) {
    this.state = { kind: 'transactional-state', txnId };
  }

  get pending(): number {
    return this.unfinished.size;
  }

  /** Whether a message has gone out in part. That can outlast its send, which may have timed out. */
  get isAnyPartlyWritten(): boolean {
    return [...this.links.keys()].some((link) => link.isSendingIn(this.state));
  }

  /** Whether the broker owes an answer to any, even if its sender has stopped waiting. */
  get isAnyUnanswered(): boolean {
    return this.pending > 0 || this.wasAnyUnanswered;
  }

  begin(send: TransactionSend): void {
    this.begun++;
    this.unfinished.add(send);
    this.unwritten++;
  }

  /** The state that marks a transfer on the link as the transaction's work (AMQP 1.0, 4.4.1). */
  stateOn(link: SenderLink, carrier: Carrier): DeliveryState {
    this.links.set(link, carrier);
    this.unwritten--;
    return this.state;
  }

  end(send: TransactionSend, isUnanswered: boolean): void {
    this.unfinished.delete(send);
    this.wasAnyUnanswered ||= isUnanswered;
    if (this.pending > 0) return;
    this.done?.resolve();
    this.done = undefined;
  }

  /**
   * No frame of theirs goes out after this. Artemis delivers a message whose last frame follows the discharge, outside
   * any transaction, and Qpid closes the connection.
   */
  callOff(reason: AmqpError): void {
    for (const send of this.unfinished) send.callOff(reason);
    for (const [link, carrier] of this.links) if (link.isSendingIn(this.state)) carrier.cutOff(link, reason);
  }

  /** Their outcomes no longer matter. */
  stopWaiting(): void {
    this.isWaitOver = true;
    this.done?.resolve();
  }

  whenDone(): Promise<void> {
    return this.pending === 0 || this.isWaitOver ? Promise.resolve() : (this.done ??= deferred()).promise;
  }
}
