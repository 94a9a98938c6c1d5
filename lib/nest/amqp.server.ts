import { Logger } from '@nestjs/common';
import { Server, type CustomTransportStrategy, type MessageHandler } from '@nestjs/microservices';
import { ConfigurationError, type Connection, type ConnectionState, type LinkState } from '../client/index.js';
import { describeAddress } from '../client/internal.js';
import { quoted } from '../codec/printable.js';
import { budget, type WaitOptions } from '../timing/waiting.js';
import type { AmqpOptions } from './amqp.options.js';
import { AmqpRuntime, type AmqpEvents, type AmqpStatus } from './amqp.runtime.js';
import { getAmqpTransportId } from './amqp.tokens.js';
import { checkBrokerSupport } from './consuming/broker-checks.js';
import { Consumer } from './consuming/consumer.js';
import { Handler } from './consuming/handler.js';
import type { PatternCounts } from './consuming/job.js';
import { Route } from './consuming/route.js';
import { watchForStalls } from './consuming/stall-watch.js';
import type { ProcessingHooks } from './consuming/wrappers.js';
import { captureOriginalErrors } from './errors/original-errors.js';

/** How long a listening server waits for the application's init hooks before it says so. */
const INIT_WARNING_AFTER = 10_000;
/** Links are attached in groups, so that each one's time limit is not spent waiting for the others. */
const ATTACH_GROUP = 16;

/** A pattern's counts since the start, and its load now. */
export interface PatternStats extends PatternCounts {
  /** Attempts under way. */
  running: number;
  /** Messages that wait for an attempt. */
  waiting: number;
}

/** The state of a server's connection and of each pattern's link. */
export interface AmqpHealth {
  /** Whether the connection is up and every link attached. A paused pattern counts as ready. */
  ready: boolean;
  connection: ConnectionState | 'idle';
  error?: string;
  consumers: Record<string, { state: LinkState; paused: boolean; error?: string }>;
}

type Registration = ConstructorParameters<typeof Handler>;

/** The transport strategy: it attaches a link for each pattern and runs the handlers. */
export class AmqpServer extends Server<AmqpEvents, AmqpStatus> implements CustomTransportStrategy {
  /** @internal */
  readonly runtime: AmqpRuntime;
  protected override readonly logger = new Logger('AmqpServer');
  private readonly registrations: Registration[] = [];
  private readonly hooks: ProcessingHooks = {};
  private readonly byPattern = new Map<string, { route: Route; consumer: Consumer }>();
  private readonly pausedEarly = new Set<string>();
  private consumers: Consumer[] = [];
  private isListening = false;
  private isAppReady: boolean;
  private stopStallWatch: (() => void) | undefined = undefined;
  private initWarning: NodeJS.Timeout | undefined = undefined;
  private draining: { done: Promise<unknown>; timeLeft: () => WaitOptions } | undefined = undefined;

  constructor(options: AmqpOptions);
  /** @internal */
  constructor(runtime: AmqpRuntime);
  constructor(options: AmqpOptions | AmqpRuntime) {
    super();
    this.runtime = options instanceof AmqpRuntime ? options : new AmqpRuntime(options);
    this.transportId = getAmqpTransportId(this.runtime.name);
    this.isAppReady = !this.runtime.isManaged;
    this.runtime.on('status', (status: AmqpStatus) => this.publishStatus(status));
    captureOriginalErrors();
  }

  /** Keeps the handlers of one event apart, where Nest would chain them, so that each has its own result. */
  override addHandler(
    pattern: unknown,
    callback: MessageHandler,
    isEventHandler = false,
    extras: Record<string, unknown> = {},
  ): void {
    const name = this.nameOf(pattern);
    if (!this.messageHandlers.has(name))
      this.messageHandlers.set(name, Object.assign(callback, { isEventHandler, extras }));
    this.registrations.push([name, callback, isEventHandler, extras, this.runtime.options.retry]);
  }

  override setOnProcessingStartHook(hook: Parameters<Server['setOnProcessingStartHook']>[0]): void {
    this.hooks.onStart = (context, done) => hook(this.transportId!, context, done);
  }

  override setOnProcessingEndHook(hook: Parameters<Server['setOnProcessingEndHook']>[0]): void {
    this.hooks.onEnd = (context) => hook(this.transportId!, context);
  }

  /** Connects and attaches every link. What goes wrong goes to the callback, and nothing is left open. */
  async listen(callback: (error?: unknown) => void): Promise<void> {
    try {
      await this.attachAll();
    } catch (error) {
      await this.drain();
      await this.runtime.close({ timeout: 1000 });
      return callback(error);
    }
    this.isListening = true;
    const waiting = 'No message is handled until the application is initialized: call app.init() or app.listen()';
    if (!this.isAppReady) this.initWarning = setTimeout(() => this.logger.warn(waiting), INIT_WARNING_AFTER).unref();
    this.startIfReady();
    callback();
  }

  /** Stops taking messages, lets running handlers finish within `shutdownTimeout`, and gives back the rest. */
  async close(): Promise<void> {
    await this.drain();
    // A module's connection stays for the emits of other providers' shutdown hooks.
    if (!this.runtime.isManaged) await this.runtime.close(this.closingTime());
    this._status$.next('disconnected');
  }

  on<Event extends keyof AmqpEvents, Callback extends AmqpEvents[Event]>(event: Event, callback: Callback): void {
    this.runtime.on(event, callback);
  }

  /** The {@link Connection} underneath. */
  unwrap<Unwrapped = Connection>(): Unwrapped {
    return this.runtime.unwrap() as Unwrapped;
  }

  /** Stops taking a pattern's messages, and those of the patterns that share its link. Running handlers finish. */
  pause(pattern: string | object): void {
    const name = this.requirePattern(pattern);
    this.pausedEarly.add(name);
    this.byPattern.get(name)?.consumer.pause();
  }

  resume(pattern: string | object): void {
    const name = this.requirePattern(pattern);
    this.pausedEarly.delete(name);
    this.byPattern.get(name)?.consumer.resume();
  }

  /** Counts for each pattern. */
  stats(): Record<string, PatternStats> {
    return this.mapPatterns(({ counts, scheduler, pattern }, { settler }) => ({
      ...counts,
      running: scheduler.running,
      waiting: settler.waitingFor(pattern),
    }));
  }

  /** The state of the connection and of each link, as they are now. */
  health(): AmqpHealth {
    const connection = this.runtime.current;
    const isListening = this.isListening || this.registrations.length === 0;
    const isAttached =
      isListening && !this.draining && this.consumers.every(({ receiver }) => receiver.state === 'open');
    return {
      ready: connection?.state === 'connected' && isAttached && this.isAppReady,
      connection: connection?.state ?? 'idle',
      error: connection?.error?.message,
      consumers: this.mapPatterns((_, { receiver, settler }) => ({
        state: receiver.state,
        paused: settler.isPaused,
        error: receiver.error?.message,
      })),
    };
  }

  /** @internal A pattern as Nest spells it. */
  nameOf(pattern: unknown): string {
    return this.normalizePattern(pattern as string);
  }

  /** @internal The application's init hooks are done. */
  onAppReady(): void {
    this.isAppReady = true;
    this.startIfReady();
  }

  /** @internal */
  drain(): Promise<unknown> {
    if (this.draining) return this.draining.done;
    clearTimeout(this.initWarning);
    this.stopStallWatch?.();
    const timeLeft = budget(this.runtime.options.shutdownTimeout);
    this.draining = { timeLeft, done: Promise.all(this.consumers.map((consumer) => consumer.stop(timeLeft))) };
    return this.draining.done;
  }

  /** @internal What is left of `shutdownTimeout`, but enough for the last frames to be confirmed. */
  closingTime(): WaitOptions {
    const { shutdownTimeout } = this.runtime.options;
    return { timeout: Math.max(this.draining?.timeLeft().timeout ?? shutdownTimeout, Math.min(shutdownTimeout, 1000)) };
  }

  private async attachAll(): Promise<void> {
    const handlers = groupBy(this.registrations, ([pattern]) => pattern);
    const routes = [...handlers].map(
      ([pattern, all]) =>
        new Route(
          pattern,
          all.map((one) => new Handler(...one)),
          this.runtime,
          this.hooks,
        ),
    );
    const links = [...groupBy(routes, ({ place }) => place.key).values()];
    this.draining = undefined;
    this.consumers = [];
    const connection = await this.runtime.connect();
    const events = {
      onStateChange: () => this.publishStatus(),
      normalize: (pattern: unknown) =>
        typeof pattern === 'string' ? this.getRouteFromPattern(pattern) : this.nameOf(pattern),
    };
    while (links.length > 0 && !this.draining) {
      const opening = links.splice(0, ATTACH_GROUP).map(async (sharing) => {
        const consumer = new Consumer(this.runtime, connection, sharing, events);
        this.consumers.push(consumer);
        for (const route of sharing) this.byPattern.set(route.pattern, { route, consumer });
        if (sharing.some(({ pattern }) => this.pausedEarly.has(pattern))) consumer.pause();
        await consumer.receiver.opened();
        await checkBrokerSupport(consumer);
      });
      await Promise.all(opening);
    }
    for (const route of routes) this.logRoute(route);
    if (!this.draining) this.stopStallWatch = watchForStalls(routes, this.runtime);
  }

  private logRoute({ pattern, handlers, place, concurrency }: Route): void {
    for (const { isEvent, transactional } of handlers) {
      const details = `concurrency ${concurrency}${transactional ? ', transactional' : ''}`;
      this.logger.log(
        `Mapped {${quoted(pattern)}, ${isEvent ? 'EVENT' : 'REQUEST'}} to ${describeAddress(place.address)} (${details})`,
      );
    }
  }

  private startIfReady(): void {
    if (!this.isListening || !this.isAppReady) return;
    clearTimeout(this.initWarning);
    for (const consumer of this.consumers) consumer.start();
  }

  private publishStatus(ofConnection?: AmqpStatus): void {
    if (ofConnection && ofConnection !== 'connected') return this._status$.next(ofConnection);
    if (this.runtime.current?.state !== 'connected' || this.draining) return;
    const has = (state: LinkState): boolean => this.consumers.some(({ receiver }) => receiver.state === state);
    this._status$.next(has('failed') ? 'failed' : has('recovering') ? 'reconnecting' : 'connected');
  }

  private requirePattern(pattern: string | object): string {
    const name = this.nameOf(pattern);
    if (!this.messageHandlers.has(name)) throw new ConfigurationError(`This server has no handler for ${quoted(name)}`);
    return name;
  }

  private mapPatterns<Value>(describe: (route: Route, consumer: Consumer) => Value): Record<string, Value> {
    return Object.fromEntries(
      [...this.byPattern].map(([pattern, { route, consumer }]) => [pattern, describe(route, consumer)]),
    );
  }
}

function groupBy<Item>(items: readonly Item[], keyOf: (item: Item) => string): Map<string, Item[]> {
  const groups = new Map<string, Item[]>();
  for (const item of items) groups.set(keyOf(item), [...(groups.get(keyOf(item)) ?? []), item]);
  return groups;
}
