import type { AmqpRuntime } from '../amqp.runtime.js';
import { BrokerScope } from './broker-scope.js';
import { DeferredScope } from './deferred-scope.js';
import type { TransactionOptions, TransactionScope } from './transaction-scope.js';

/** A scope for one run in the mode that the options name. */
export function scopeFor(runtime: AmqpRuntime, { mode }: TransactionOptions): TransactionScope {
  return mode === 'deferred' ? new DeferredScope(runtime) : new BrokerScope(runtime);
}
