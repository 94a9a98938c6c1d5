import { ConfigurationError, MessageTooLargeError } from '../../client/index.js';
import type { SendObserver } from '../../client/internal.js';
import { encodeMessage } from '../../codec/message-writer.js';
import type { StoredOutput } from '../../database/table/stored-outputs.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import { HoldingScope } from './deferred-scope.js';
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
    const settings = this.runtime.options;
    return this.held.splice(0).map(({ place, message, options }) => {
      const encoded = encodeMessage(message, settings);
      if (encoded.length > settings.maxMessageSize)
        throw new MessageTooLargeError(encoded.length, settings.maxMessageSize, 'the option maxMessageSize');
      return {
        pattern: message.subject ?? '',
        address: place.address,
        message: encoded,
        deliverAt: options?.deliverAt,
      };
    });
  }

  /** A delay counts from the call, however long the row waits to be sent. */
  protected override add(output: Output, observer: SendObserver): void {
    const { delay, deliverAt } = output.options ?? {};
    if (!delay && !deliverAt) return super.add(output, observer);
    const time = deliverAt ? new Date(deliverAt) : new Date(Date.now() + delay!);
    if ((deliverAt && delay) || Number.isNaN(time.getTime()) || (delay !== undefined && !(delay >= 0))) {
      throw new ConfigurationError('Give either delay, as milliseconds from now, or deliverAt, as a valid Date');
    }
    super.add({ ...output, options: { deliverAt: time } }, observer);
  }
}
