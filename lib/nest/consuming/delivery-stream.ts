import { Observable } from 'rxjs';
import { ClosedError, type Delivery, type NodeAddress, type Receiver } from '../../client/index.js';
import { describeAddress } from '../../client/internal.js';
import { decodePayload } from '../../payload/payload-decoder.js';
import { finishesWithin, ignore } from '../../timing/waiting.js';
import { destinationOf } from '../address-book.js';
import { AmqpContext, type Handling } from '../amqp.context.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import { Job, noCounts } from './job.js';
import { Settler } from './settler.js';
import { deadLetterFor } from './verdict.js';

/** A message from `client.observe`: its payload, and a context to settle it with. */
export class AmqpDelivery<Data = unknown> extends AmqpContext {
  /** @internal */
  constructor(
    job: Job,
    handling: Handling,
    readonly data: Data,
  ) {
    super(job, handling);
  }
}

/** Options of `client.observe`. */
export interface ObserveOptions {
  /** How many deliveries may be unsettled at once. Default: 100. */
  prefetch?: number;
}

/** Each subscription has a link of its own. Unsubscribing detaches it, and what is unsettled goes back. */
export function observeDeliveries<Data>(
  runtime: AmqpRuntime,
  address: NodeAddress,
  { prefetch }: ObserveOptions,
): Observable<AmqpDelivery<Data>> {
  return new Observable((subscriber) => {
    const { connection } = runtime;
    const settler = new Settler(runtime, connection);
    const counts = noCounts();
    let lifetime = new AbortController();
    const endLifetime = (reason: unknown): void => {
      lifetime.abort(reason);
      lifetime = new AbortController();
      settler.abortAll(reason);
    };
    const receiver: Receiver = connection.createReceiver(address, {
      prefetch,
      oversized: 'discard',
      onStateChange: (state) => state === 'recovering' && endLifetime(receiver.error),
    });
    settler.receiver = receiver;
    receiver.listen((delivery: Delivery) => {
      const job = new Job(delivery, settler, destinationOf(address), counts);
      const handling = { signal: lifetime.signal, batch: undefined, noteError: ignore, checkMaySettle: ignore };
      job.isWaiting = false;
      settler.leaveToUser(job);
      let data: Data;
      try {
        data = decodePayload(delivery.message, runtime.options.maxMessageSize) as Data;
      } catch (error) {
        settler.report(job, { error, scope: 'decode', action: 'dead-letter' });
        return settler.settle(job, deadLetterFor(error));
      }
      subscriber.next(new AmqpDelivery(job, handling, data));
    });
    void receiver.closed.then((error) => (error ? subscriber.error(error) : subscriber.complete()));
    return () => {
      receiver.pause();
      // `firstValueFrom` and `take` unsubscribe before the code that awaits them can settle what it was given.
      setImmediate(() => {
        settler.stop();
        void finishesWithin(settler.whenIdle(), { timeout: runtime.options.shutdownTimeout })
          .then(() => receiver.close())
          .then(() => endLifetime(new ClosedError(`The subscription to ${describeAddress(address)} has ended`)));
      });
    };
  });
}
