import { TransactionError, TransactionRolledBackError, type Delivery } from '../../client/index.js';
import type { SendObserver } from '../../client/internal.js';
import type { Message, MessageId } from '../../codec/message.js';
import { reasonOf } from '../../codec/printable.js';
import { afterMicrotasks } from '../../timing/clock.js';
import { finishesWithin, ignore } from '../../timing/waiting.js';
import type { Place } from '../address-book.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import type { Outgoing } from '../packets.js';
import { insideTransaction } from './current-transaction.js';

/** Options of `@AmqpTransactional` and `client.transaction`. */
export interface TransactionOptions {
  /**
   * `broker` uses an AMQP transaction. `deferred` works on any broker: emits are held until the work succeeds, then
   * sent and confirmed. That is at least once, not atomic. `database` works on any broker too: the emits commit with the
   * work's writes to the option `database`, and a message is handled once. Default: `broker`.
   */
  mode?: 'broker' | 'deferred' | 'database';
}

/** Options of `@AmqpTransactional`. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- so that `(order) => order.id` needs no annotation
export interface TransactionalOptions<Data = any> extends TransactionOptions {
  /** In the mode `database`: what tells a message from a duplicate. Default: its `messageId`. */
  idOf?: (data: Data, message: Message) => MessageId | null | undefined;
}

/** An event that is emitted in a transaction. */
export interface Output extends Outgoing {
  place: Place;
}

const OUTSIDE = 'To send it on its own, use client.outsideTransaction().';
/** How long work that has failed may go on emitting. What it emits meanwhile is rolled back without an error of its own. */
const LINGER_AFTER_FAILURE = 1000;

/** The emits of one transactional run. A subclass for each mode says how they are sent and committed. */
export abstract class TransactionScope {
  /** Known some time after its work has ended. A commit in doubt counts as failed. */
  outcome: 'committed' | 'failed' | undefined = undefined;
  private isOpen = true;
  private submitted = 0;
  private rollbackReason: { cause: unknown } | undefined = undefined;
  /** Nested transactions that are under way. */
  private readonly joined = new Set<Promise<void>>();
  private putOff: (() => void)[] | undefined = undefined;

  constructor(protected readonly runtime: AmqpRuntime) {}

  get hasEnded(): boolean {
    return !this.isOpen;
  }

  /** Whether a transaction that begins within it is part of it. After a commit it is one of its own. */
  get takesNested(): boolean {
    return this.isOpen || this.rollbackReason !== undefined;
  }

  /** Runs the work, and commits what it emitted together with the inputs. If it throws, nothing is committed. */
  abstract run<Result>(work: () => Result | Promise<Result>, inputs: readonly Delivery[]): Promise<Result>;

  /** Takes a message, or throws. */
  submit(runtime: AmqpRuntime, output: Output, observer: SendObserver): void {
    if (!this.isOpen) {
      throw new TransactionError(
        `A message was emitted after its transaction had ended. Await it, or emit it sooner. ${OUTSIDE}`,
      );
    }
    if (runtime !== this.runtime) {
      throw new TransactionError(
        `A client of another connection ("${runtime.name}") cannot emit in this transaction. Use the one from @InjectAmqpClient(). ${OUTSIDE}`,
      );
    }
    this.submitted++;
    this.add(output, observer);
  }

  /** Runs work as part of this transaction. What it emitted cannot be taken back alone, so if it throws, nothing commits. */
  async join<Result>(work: () => Result | Promise<Result>): Promise<Result> {
    if (!this.isOpen)
      throw new TransactionError(`A transaction was begun within one that has been rolled back. ${OUTSIDE}`);
    this.submitted++;
    const result = (async () => work())();
    const ended = result.then(ignore, (error: unknown) => void this.markRollbackOnly(error));
    this.joined.add(ended);
    try {
      return await result;
    } finally {
      this.joined.delete(ended);
    }
  }

  /** Resolves when no nested transaction is under way. Those are the application's work, and have no time limit. */
  async whenNestedHaveEnded(): Promise<void> {
    while (this.joined.size > 0) await Promise.all(this.joined);
  }

  /** The database transaction that nested work of this runtime joins. Throws if there is none. */
  databaseTransactionFor(_runtime: AmqpRuntime): unknown {
    throw new TransactionError(
      "A transaction in the mode 'database' cannot be part of one in another mode, or of another connection. Give the outer one that mode, or use client.outsideTransaction()",
    );
  }

  /** Hears of an accept by hand. `obstacle` gives the reason, if there is one by then, why it cannot take effect. */
  onAccept(_obstacle: () => Error | undefined): void {}

  /** Puts off what could not be rolled back, until the `outcome` is known. */
  whenOver(action: () => void): void {
    (this.putOff ??= []).push(action);
  }

  /** Called by whoever began it, since in the mode `database` the commit follows `run`. */
  onOver(isCommitted: boolean): void {
    this.outcome = isCommitted ? 'committed' : 'failed';
    for (const action of this.putOff?.splice(0) ?? []) action();
  }

  /** Makes the commit fail. Returns false if it is too late for that. */
  markRollbackOnly(cause: unknown): boolean {
    if (this.isOpen) this.rollbackReason ??= { cause };
    return this.isOpen;
  }

  protected abstract add(output: Output, observer: SendObserver): void;

  /** Resolves when each emit so far has told its subscribers how it went. */
  protected abstract whenEmitsAreDone(): Promise<void>;

  /** Runs the work and all that follows from its emits, and ends the scope. Throws unless it may be committed. */
  protected async perform<Result>(work: () => Result | Promise<Result>, inputs: readonly Delivery[]): Promise<Result> {
    let result: Result;
    try {
      this.requireCommittable(inputs);
      result = await insideTransaction(this, work);
    } catch (error) {
      this.markRollbackOnly(error);
      await finishesWithin(this.whenQuiet(), { timeout: LINGER_AFTER_FAILURE });
      this.isOpen = false;
      throw error;
    }
    await this.whenQuiet();
    this.requireCommittable(inputs);
    return result;
  }

  /** An emit that nobody awaits may lead to another, by a subscriber or a promise. All of them are part of the work. */
  private async whenQuiet(): Promise<void> {
    for (let seen = -1; seen !== this.submitted && this.isOpen;) {
      seen = this.submitted;
      await Promise.all([this.whenEmitsAreDone(), ...this.joined]);
      await new Promise<void>(afterMicrotasks);
    }
    this.isOpen = false;
  }

  protected requireCommittable(inputs: readonly Delivery[]): void {
    // A lost input is delivered again, so committing the rest would double the work.
    const lost = inputs.find((input) => input.isLost);
    const reason = (this.rollbackReason ??= lost && { cause: lost.lostError() });
    if (reason)
      throw new TransactionRolledBackError(`The transaction was rolled back: ${reasonOf(reason.cause)}`, reason);
  }
}
