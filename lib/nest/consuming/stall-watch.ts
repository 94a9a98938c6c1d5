import { quoted } from '../../codec/printable.js';
import { MAX_DELAY } from '../../timing/clock.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import { ConsumerStalledError } from '../errors/outcome.errors.js';
import type { Route } from './route.js';

/** Reports, once for each stall, a pattern whose running handlers take up all its room and never end. Returns how to stop. */
export function watchForStalls(routes: readonly Route[], { options, reporter }: AmqpRuntime): () => void {
  const { stallTimeout = 60_000 } = options;
  const seen = new Map<Route, { started: number; isReported: boolean }>();
  const check = (): void => {
    for (const route of routes) {
      const { pattern, scheduler, concurrency, prefetch } = route;
      const before = seen.get(route);
      if (before?.started !== scheduler.started) seen.set(route, { started: scheduler.started, isReported: false });
      else if (!before.isReported && scheduler.running >= Math.min(concurrency, prefetch)) {
        before.isReported = true;
        const problem = `${quoted(pattern)} takes no more messages: its ${scheduler.running} running handlers have not ended in ${stallTimeout} ms`;
        const error = new ConsumerStalledError(`${problem}. Give them a limit with @AmqpConsumer({ timeout })`);
        reporter.report({ error, scope: 'handler', action: 'hold', pattern });
      }
    }
  };
  const timer = stallTimeout > 0 && stallTimeout <= MAX_DELAY ? setInterval(check, stallTimeout).unref() : undefined;
  return () => clearInterval(timer);
}
