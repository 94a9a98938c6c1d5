import type { SendObserver } from '../../client/internal.js';
import type { StoredOutput } from '../../database/table/stored-outputs.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import { HoldingScope } from './deferred-scope.js';
import { dueTimeOf, encodeSendable } from './sendable.js';
import type { Output } from './transaction-scope.js';

/** The mode `database`, within a database transaction that is open already. Its emits are committed as a row. */
export class DatabaseScope extends HoldingScope {
  constructor(
    runtime: AmqpRuntime,
    private readonly transaction: unknown,
  ) {
    super(runtime);
  }

  /** A lost input is no reason to roll back: when it is delivered again, it is a duplicate. */
  run<Result>(work: () => Result | Promise<Result>): Promise<Result> {
    return this.perform(work, []);
  }

  override databaseTransactionFor(runtime: AmqpRuntime): unknown {
    return runtime === this.runtime ? this.transaction : super.databaseTransactionFor(runtime);
  }

  /** Throws for a message that could never be sent, while the work can still be rolled back. */
  takeOutputs(): StoredOutput[] {
    return this.held.splice(0).map(({ place, message, options }) => ({
      pattern: message.subject ?? '',
      address: place.address,
      message: encodeSendable(message, this.runtime.options),
      deliverAt: options?.deliverAt,
    }));
  }

  /** A delay counts from the call, however long the row waits to be sent. */
  protected override add(output: Output, observer: SendObserver): void {
    const deliverAt = dueTimeOf(output.options);
    super.add(deliverAt ? { ...output, options: { deliverAt } } : output, observer);
  }
}
