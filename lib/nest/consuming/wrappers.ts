import { isTopic } from '../../client/internal.js';
import { turns } from '../../timing/turns.js';
import { destinationOf, type Place } from '../address-book.js';
import type { AmqpContext } from '../amqp.context.js';
import type { AmqpInstrumentation } from '../amqp.instrumentation.js';
import { scopeFor } from '../transactions/transaction-modes.js';
import { reportOn } from './consumer-link.js';
import type { Invocation } from './invocation.js';

/** Runs around a handler. `next` resolves when the handler has ended, and leaves any failure in the invocation. */
export type Wrapper = (invocation: Invocation, next: () => Promise<void>) => Promise<void>;

/** Nest's hooks for tracing tools. */
export interface ProcessingHooks {
  onStart?: (context: AmqpContext, done: () => Promise<void>) => unknown;
  onEnd?: (context: AmqpContext) => void;
}

/**
 * Lets the application's code watch a handler. Whatever that code does, the handler runs once and only its own end
 * decides about the message. `watch` is given what runs the handler, and what to tell of its own failure.
 */
function watched(
  { link, job }: Invocation,
  next: () => Promise<void>,
  watch: (run: () => Promise<void>, report: (error: unknown) => void) => unknown,
): Promise<void> {
  return new Promise((resolve, reject) => {
    let running: Promise<void> | undefined;
    const run = (): Promise<void> => (running ??= next().then(resolve, reject));
    const report = (error: unknown): void => reportOn(link, job, { error, scope: 'handler', action: 'none' });
    new Promise((done) => done(watch(run, report))).catch((error: unknown) => {
      report(error);
      return run();
    });
  });
}

export function withProcessingHooks({ onStart, onEnd }: ProcessingHooks): Wrapper {
  return (invocation, next) =>
    watched(invocation, next, (run, report) => {
      const { context } = invocation;
      const done = (): Promise<void> =>
        run()
          .then(() => onEnd?.(context))
          .catch(report);
      return onStart ? onStart(context, done) : done();
    });
}

export function withInstrumentation(instrumentation: AmqpInstrumentation, { address }: Place): Wrapper {
  return (invocation, next) =>
    watched(invocation, next, async (run) => {
      const { link, job, batch } = invocation;
      const operation = {
        pattern: job.pattern,
        destination: destinationOf(address),
        subscription: isTopic(address) ? address.subscription : undefined,
        dialect: link.connection.latestDialect,
        server: link.runtime.server,
        message: job.shownMessage ?? {},
        batch: batch?.map((each) => each.shownMessage ?? {}),
      };
      await instrumentation.onProcess(operation, async () => {
        await run();
        return { failed: invocation.failed, error: invocation.error };
      });
      await run();
    });
}

export const withTransaction: Wrapper = async (invocation, next) => {
  const { link, handler, job, batch = [job] } = invocation;
  const scope = scopeFor(link.runtime, handler.transactional!);
  const work = async (): Promise<void> => {
    // Transactions that the broker has begun in one read would otherwise all run before the event loop's next turn.
    await turns.wait();
    await next();
    if (invocation.failed) throw invocation.error;
    await scope.whenNestedHaveEnded();
    for (const each of batch) each.commit();
  };
  try {
    await scope.run(
      work,
      batch.map(({ delivery }) => delivery),
    );
  } catch (error) {
    if (invocation.state === 'new') invocation.failToBegin(error);
    else invocation.failWith(error);
  }
};
