// What a server tells of itself: its counts, its health and its status.
import type { ConnectionState, LinkState } from '../client/index.js';
import type { DatabaseHealth } from '../database/message-store.js';
import type { AmqpRuntime, AmqpStatus } from './amqp.runtime.js';
import type { BreakerState } from './breaker.options.js';
import type { Consumer } from './consuming/consumer.js';
import { noCounts, type PatternCounts } from './consuming/job.js';
import type { Route } from './consuming/route.js';
import { groupBy } from './group-by.js';

/** A pattern's counts since the start, and its load now. The entry `(database)` has the table's counts instead. */
export interface PatternStats extends PatternCounts, Partial<DatabaseHealth> {
  /** Attempts under way. */
  running: number;
  /** Messages that wait for an attempt. */
  waiting: number;
  /** Only for a pattern that has a breaker. */
  breaker?: BreakerState;
}

/** The state of a server's connection and of each pattern's link. */
export interface AmqpHealth {
  /** Whether the connection is up and every link attached, and no pattern has stalled. A pause and an open breaker count as ready. */
  ready: boolean;
  connection: ConnectionState | 'idle';
  error?: string;
  /** Why the broker takes no message, during an alarm of RabbitMQ. Consumers go on, so `ready` does not change. */
  blocked?: string;
  consumers: Record<
    string,
    { state: LinkState; paused: boolean; stalled?: boolean; breaker?: BreakerState; error?: string }
  >;
  /** With the option `database`. Rows that wait do not make it unready: they are safe, and any instance sends them. */
  database?: DatabaseHealth;
}

/** @internal The route and the latest consumer of each pattern. */
export type ServedPatterns = ReadonlyMap<string, { route: Route; consumer: Consumer }>;

/** @internal */
export function statsOf(
  { database }: AmqpRuntime,
  served: ServedPatterns,
  consumers: readonly Consumer[],
): Record<string, PatternStats> {
  const waiting = groupBy(
    consumers.flatMap(({ jobs }) => jobs.all.filter((job) => job.isIdle)),
    ({ pattern }) => pattern,
  );
  const stats = mapPatterns(served, ({ counts, scheduler, pattern, breaker }) => ({
    ...counts,
    running: scheduler.attempts.size,
    waiting: waiting.get(pattern)?.length ?? 0,
    ...(breaker && { breaker: breaker.state }),
  }));
  const table = database?.health;
  return table ? { ...stats, '(database)': { ...noCounts(), running: 0, waiting: 0, ...table } } : stats;
}

/** @internal */
export function healthOf({ current, database }: AmqpRuntime, served: ServedPatterns, isConsuming: boolean): AmqpHealth {
  return {
    ready: current?.state === 'connected' && isConsuming,
    connection: current?.state ?? 'idle',
    error: current?.error?.message,
    ...(current?.blockage && { blocked: current.blockage }),
    ...(database && { database: database.health }),
    consumers: mapPatterns(served, ({ pattern, breaker }, consumer) => {
      const { state, failure, receiver } = consumer;
      const stall = consumer.stallOf(pattern);
      return {
        state,
        paused: consumer.isPaused,
        error: (failure ?? receiver.error ?? stall)?.message,
        ...(stall && { stalled: true }),
        ...(breaker && { breaker: breaker.state }),
      };
    }),
  };
}

function mapPatterns<Value>(
  served: ServedPatterns,
  describe: (route: Route, consumer: Consumer) => Value,
): Record<string, Value> {
  return Object.fromEntries([...served].map(([pattern, { route, consumer }]) => [pattern, describe(route, consumer)]));
}

/** The worst first. */
const TROUBLES = ['failed', 'reconnecting', 'stalled'] as const;

/** @internal The consumers that keep a connected server's status from being `connected`. */
export class Troubles {
  private readonly byStatus = new Map<AmqpStatus, Set<Consumer>>(TROUBLES.map((status) => [status, new Set()]));

  get status(): AmqpStatus {
    return [...this.byStatus].find(([, consumers]) => consumers.size > 0)?.[0] ?? 'connected';
  }

  note(consumer: Consumer): void {
    const { state } = consumer;
    const own =
      state === 'failed' ? state : state !== 'open' ? 'reconnecting' : consumer.isStalled ? 'stalled' : undefined;
    for (const [status, consumers] of this.byStatus) {
      if (status === own) consumers.add(consumer);
      else consumers.delete(consumer);
    }
  }
}
