import { TransactionRolledBackError, type Delivery, type Transaction } from '../../client/index.js';
import type { SendObserver } from '../../client/internal.js';
import { TransactionScope, type Output } from './transaction-scope.js';

/** The mode `broker`: emits go out at once, as the work of an AMQP transaction. */
export class BrokerScope extends TransactionScope {
  /** Set before the work runs. */
  private transaction!: Transaction;
  private readonly obstacles: (() => Error | undefined)[] = [];

  /** The inputs join once the work has succeeded, so that after its failure they are simply unsettled, on every broker. */
  async run<Result>(work: () => Result | Promise<Result>, inputs: readonly Delivery[]): Promise<Result> {
    const transaction = (this.transaction = await this.runtime.connection.beginTransaction());
    transaction.releasesOnRollback = false;
    const workThenAccept = async (): Promise<Result> => {
      const result = await work();
      this.requireCommittable(inputs);
      for (const input of inputs) transaction.enlist(input);
      transaction.writeAcceptsEarly();
      return result;
    };
    let result: Result;
    try {
      // Where a transaction covers one entity, that is the inputs', and an emit to another is what gets refused.
      for (const input of inputs) transaction.touch(input.sourceAddress);
      result = await this.perform(workThenAccept, inputs);
      transaction.throwIfRollbackOnly();
    } catch (error) {
      await transaction.rollback();
      throw error;
    }
    await transaction.commit();
    return result;
  }

  override onAccept(obstacle: () => Error | undefined): void {
    if (!this.hasEnded) this.obstacles.push(obstacle);
  }

  /** The outputs of a message that comes again would be doubled, which only the other modes allow. */
  protected override requireCommittable(inputs: readonly Delivery[]): void {
    super.requireCommittable(inputs);
    for (const obstacle of this.obstacles) {
      const cause = obstacle();
      if (cause) throw new TransactionRolledBackError(`The transaction was rolled back: ${cause.message}`, { cause });
    }
  }

  protected add({ place, message, options }: Output, observer: SendObserver): void {
    const sender = this.runtime.connection.senderTo(place.address, place.key);
    sender.dispatch(message, observer, { ...options, transaction: this.transaction });
  }

  protected whenEmitsAreDone(): Promise<void> {
    return this.transaction.whenSent();
  }
}
