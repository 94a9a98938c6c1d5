import type { ArgumentsHost } from '@nestjs/common';
import { RpcExceptionsHandler } from '@nestjs/microservices/exceptions/rpc-exceptions-handler.js';
import { throwError } from 'rxjs';
import { ConfigurationError } from '../../client/index.js';
import { AmqpContext } from '../amqp.context.js';
import { replyFor } from './error-replies.js';

const INSTALLED = Symbol.for('nestjs-amqp10.originalErrors');

type InvokeFilters = (this: unknown, exception: unknown, host: ArgumentsHost) => unknown;

/**
 * Nest replaces a handler's error before a transport sees it. Only one filter runs for an error, so a filter of ours
 * would displace the user's, and an interceptor misses guards and is slow. So this wraps the one step that every
 * error passes: the search for a filter. For other transports it changes nothing.
 */
export function captureOriginalErrors(): void {
  const prototype = RpcExceptionsHandler.prototype as unknown as {
    invokeCustomFilters?: InvokeFilters;
    [INSTALLED]?: true;
  };
  const invokeFilters = prototype.invokeCustomFilters;
  if (prototype[INSTALLED]) return;
  if (!invokeFilters)
    throw new ConfigurationError('This version of @nestjs/microservices is not supported: use 11 or 12');
  prototype[INSTALLED] = true;
  prototype.invokeCustomFilters = function (exception, host) {
    const context: unknown = host.getArgByIndex(1);
    if (!(context instanceof AmqpContext)) return invokeFilters.call(this, exception, host);
    context.noteError(exception);
    const filtered = invokeFilters.call(this, exception, host);
    if (filtered !== undefined && filtered !== null) return filtered;
    // Answering here also keeps Nest from logging what the transport reports itself.
    const reply = replyFor(exception);
    return reply ? throwError(() => reply) : filtered;
  };
}
