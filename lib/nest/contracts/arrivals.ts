import { RpcException, type MessageHandler } from '@nestjs/microservices';
import { throwError } from 'rxjs';
import type { AmqpContext } from '../amqp.context.js';
import type { AmqpConsumerOptions } from '../decorators/consumer.decorators.js';
import { replyFor } from '../errors/error-replies.js';
import type { Schema } from './schema.js';
import { check, isPending } from './validation.js';

/**
 * Puts a schema before Nest's pipeline, which then sees its output. The check is part of the handler's run, so its
 * timeout, the stall watch and the settlement decorators all cover it.
 */
export function checkingArrivals(
  callback: MessageHandler,
  schema: Schema,
  { batch }: AmqpConsumerOptions,
): MessageHandler {
  const call = callback as (...args: unknown[]) => Promise<unknown>;
  return async (...args: unknown[]) => {
    // With several handlers of one event, a request host comes before these two.
    const [data, context] = args.slice(-2) as [unknown, AmqpContext];
    try {
      const checking = check(batch ? ([schema] as Schema) : schema, data, context.getPattern(), 'arrival');
      args[args.length - 2] = (isPending(checking) ? await checking : checking).value;
      if (isPending(checking) && !(await context.awaitTurn())) return undefined;
    } catch (error) {
      if (!(error instanceof RpcException)) throw error;
      // Nest's own filter would make the answer, but the schema is outside its pipeline.
      context.noteError(error);
      const content = error.getError();
      const answer = replyFor(error) ?? (typeof content === 'object' ? content : { status: 'error', message: content });
      return throwError(() => answer);
    }
    return call(...args);
  };
}
