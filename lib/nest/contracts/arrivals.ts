import type { MessageHandler } from '@nestjs/microservices';
import type { AmqpContext } from '../amqp.context.js';
import type { AmqpConsumerOptions } from '../decorators/consumer.decorators.js';
import type { Schema } from './schema.js';
import { check, isPending } from './validation.js';

/**
 * Puts a schema before Nest's pipeline, which then sees its output. The check is part of the handler's run, so its
 * timeout, the stall watch and the settlement decorators all cover it.
 */
export function checkingArrivals(
  callback: MessageHandler,
  schema: Schema,
  { batch, timeout }: AmqpConsumerOptions,
): MessageHandler {
  const call = callback as (...args: unknown[]) => Promise<unknown>;
  return async (...args: unknown[]) => {
    // With several handlers of one event, a request host comes before these two.
    const [data, context] = args.slice(-2) as [unknown, AmqpContext];
    const checking = check(batch ? ([schema] as Schema) : schema, data, context.getPattern(), 'arrival');
    args[args.length - 2] = (isPending(checking) ? await checking : checking).value;
    // An attempt that has timed out meanwhile has made way for the next one.
    if (timeout !== undefined) context.signal.throwIfAborted();
    return call(...args);
  };
}
