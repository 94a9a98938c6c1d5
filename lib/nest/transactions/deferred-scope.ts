import { MessageTooLargeError, TransactionError, type Delivery } from '../../client/index.js';
import { fixMessage, roughSizeOf, type SendObserver } from '../../client/internal.js';
import { dueTimeOf, encodeSendable } from './sendable.js';
import { TransactionScope, type Output } from './transaction-scope.js';

/** A scope whose emits are held in memory, each as it was at its call, until the work has succeeded. */
export abstract class HoldingScope extends TransactionScope {
  protected readonly held: Output[] = [];
  private heldBytes = 0;

  /** A message that is held counts as sent, so that the work can await it. */
  protected add({ place, message, options }: Output, observer: SendObserver): void {
    const settings = this.runtime.options;
    const size = roughSizeOf(message, settings);
    if (size > settings.maxMessageSize)
      throw new MessageTooLargeError(size, settings.maxMessageSize, 'the option maxMessageSize');
    if (
      this.held.length >= settings.maxBufferedMessages ||
      (this.held.length > 0 && this.heldBytes + size > settings.maxBufferedBytes)
    ) {
      throw new TransactionError('A transaction holds more emits than maxBufferedMessages or maxBufferedBytes allow');
    }
    this.held.push({ place, message: fixMessage(message, settings), options });
    this.heldBytes += size;
    observer.resolve();
  }

  protected whenEmitsAreDone(): Promise<void> {
    return Promise.resolve();
  }
}

/** The mode `deferred`: the emits are sent and confirmed after the work, and the inputs are accepted after that. */
export class DeferredScope extends HoldingScope {
  async run<Result>(work: () => Result | Promise<Result>, inputs: readonly Delivery[]): Promise<Result> {
    const result = await this.perform(work, inputs);
    // The scope has bounded them, and a buffer that other commits have filled must not refuse half of them.
    const sends = this.held.splice(0).map(async ({ place, message, options }) => {
      await this.runtime.connection
        .senderTo(place.address, place.key)
        .sendAsItIs(message, { ...options, ignoresBufferLimits: true });
    });
    const failed = (await Promise.allSettled(sends)).find((send) => send.status === 'rejected');
    if (failed) throw failed.reason;
    return result;
  }

  /** A message that can never be sent would otherwise fail beside the others, and they would go out with each attempt. */
  protected override add(output: Output, observer: SendObserver): void {
    dueTimeOf(output.options);
    encodeSendable(output.message, this.runtime.options);
    super.add(output, observer);
  }
}
