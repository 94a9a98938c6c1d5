import { isTopic } from '../../client/internal.js';
import { destinationOf, type Place } from '../address-book.js';
import type { AmqpContext } from '../amqp.context.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import { insideTransaction } from '../transactions/current-transaction.js';
import { TransactionScope } from '../transactions/transaction-scope.js';
import type { Invocation } from './invocation.js';

/** Runs around a handler. `next` resolves when the handler has ended, and leaves any failure in the invocation. */
export type Wrapper = (invocation: Invocation, next: () => Promise<void>) => Promise<unknown>;

/** Nest's hooks for tracing tools. */
export interface ProcessingHooks {
  onStart?: (context: AmqpContext, done: () => Promise<void>) => unknown;
  onEnd?: (context: AmqpContext) => void;
}

export function withProcessingHooks({ onStart, onEnd }: ProcessingHooks): Wrapper {
  return ({ context }, next) =>
    new Promise<void>((resolve, reject) => {
      const done = (): Promise<void> =>
        next()
          .then(() => onEnd?.(context))
          .then(resolve, reject);
      Promise.resolve(onStart ? onStart(context, done) : done()).catch(reject);
    });
}

export function withInstrumentation({ options }: AmqpRuntime, { address }: Place): Wrapper {
  return (invocation, next) => {
    const { job, batch } = invocation;
    const operation = {
      pattern: job.pattern,
      destination: destinationOf(address),
      subscription: isTopic(address) ? address.subscription : undefined,
      dialect: job.owner.dialectName,
      message: job.readableMessage ?? {},
      batch: batch?.map((each) => each.readableMessage ?? {}),
    };
    return options.instrumentation!.onProcess(operation, async () => {
      await next().catch((error: unknown) => invocation.failWith(error));
      return { failed: invocation.failed, error: invocation.error };
    });
  };
}

export function withTransaction(runtime: AmqpRuntime): Wrapper {
  return async (invocation, next) => {
    const { handler, reply, job, batch = [job] } = invocation;
    const scope = await TransactionScope.begin(runtime, handler.transactional!);
    if (reply) reply.scope = scope;
    await insideTransaction(scope, next);
    if (invocation.failed) return scope.rollback();
    await scope.commit(batch.map(({ delivery }) => delivery));
  };
}
