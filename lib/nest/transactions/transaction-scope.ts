import {
  TransactionError,
  TransactionRolledBackError,
  type Delivery,
  type SendOptions,
  type Transaction,
} from '../../client/index.js';
import type { SendObserver } from '../../client/internal.js';
import { reasonOf } from '../../codec/printable.js';
import type { AmqpRuntime } from '../amqp.runtime.js';

/** Options of `@AmqpTransactional` and `client.transaction`. */
export interface TransactionOptions {
  /**
   * `broker` uses an AMQP transaction. `deferred` works on any broker: emits are held until the work succeeds, then
   * sent and confirmed. That is at least once, not atomic. Default: `broker`.
   */
  mode?: 'broker' | 'deferred';
}

/** Sends one message, or throws. */
export type Transmit = (observer: SendObserver, options: SendOptions | undefined) => void;

/** The emits and replies of one transactional run. */
export class TransactionScope {
  private isOpen = true;
  private failure: { cause: unknown } | undefined = undefined;
  private readonly held: [Transmit, SendOptions | undefined][] = [];

  /** Without a transaction it is deferred. */
  private constructor(
    private readonly runtime: AmqpRuntime,
    private readonly transaction: Transaction | undefined,
  ) {}

  static async begin(runtime: AmqpRuntime, { mode }: TransactionOptions): Promise<TransactionScope> {
    if (mode === 'deferred') return new TransactionScope(runtime, undefined);
    const transaction = await runtime.connection.beginTransaction();
    transaction.releasesOnRollback = false;
    return new TransactionScope(runtime, transaction);
  }

  get hasEnded(): boolean {
    return !this.isOpen;
  }

  /** Takes a message, or throws. A held one counts as sent, so that the work can await it. */
  submit(runtime: AmqpRuntime, transmit: Transmit, observer: SendObserver, options: SendOptions | undefined): void {
    const fix = 'To send it on its own, use client.outsideTransaction().';
    if (!this.isOpen)
      throw new TransactionError(
        `A message was emitted after its transaction had ended. Await it, or emit it sooner. ${fix}`,
      );
    if (runtime !== this.runtime) {
      throw new TransactionError(
        `A client of another connection ("${runtime.name}") cannot emit in this transaction. Use the one from @InjectAmqpClient(). ${fix}`,
      );
    }
    if (this.transaction) return transmit(observer, { ...options, transaction: this.transaction });
    if (this.held.length >= runtime.options.maxBufferedMessages)
      throw new TransactionError('A deferred transaction holds more than maxBufferedMessages');
    this.held.push([transmit, options]);
    observer.resolve();
  }

  /** Makes the commit fail, because a message could not be sent. Returns false if it is too late for that. */
  markRollbackOnly(cause: unknown): boolean {
    if (this.isOpen) this.failure ??= { cause };
    return this.isOpen || this.transaction?.state === 'ending';
  }

  /** In a broker transaction the inputs are accepted with it. They join last, so a failure leaves them untouched. */
  async commit(inputs: readonly Delivery[]): Promise<void> {
    const { transaction } = this;
    try {
      await transaction?.whenSent();
      this.isOpen = false;
      const lost = inputs.find((input) => input.isLost);
      const cause = this.failure?.cause ?? lost?.lostError();
      if (cause !== undefined)
        throw new TransactionRolledBackError(`The transaction was rolled back: ${reasonOf(cause)}`, { cause });
      transaction?.throwIfRollbackOnly();
      for (const input of inputs) transaction?.enlist(input);
    } catch (error) {
      await this.rollback();
      throw error;
    }
    if (transaction) return transaction.commit();
    const sends = this.held
      .splice(0)
      .map(([transmit, options]) => new Promise((resolve, reject) => transmit({ resolve, reject }, options)));
    const failed = (await Promise.allSettled(sends)).find((result) => result.status === 'rejected');
    if (failed) throw failed.reason;
  }

  async rollback(): Promise<void> {
    this.isOpen = false;
    this.held.length = 0;
    if (this.transaction?.state === 'active') await this.transaction.rollback();
  }
}
