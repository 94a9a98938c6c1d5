import { Logger } from '@nestjs/common';
import { Server, type CustomTransportStrategy, type MessageHandler } from '@nestjs/microservices';
import { ClosedError, ConfigurationError, type Connection } from '../client/index.js';
import { describeAddress } from '../client/internal.js';
import { quoted } from '../codec/printable.js';
import { repeatEvery, startTimer, stopTimer, type Timer } from '../timing/clock.js';
import { budget, eachConcurrently, ignore, type WaitOptions } from '../timing/waiting.js';
import type { AmqpOptions } from './amqp.options.js';
import { AmqpRuntime, type AmqpEvents, type AmqpStatus } from './amqp.runtime.js';
import { getAmqpTransportId } from './amqp.tokens.js';
import { checkBrokerSupport } from './consuming/broker-checks.js';
import { Consumer, type ConsumerEvents } from './consuming/consumer.js';
import { Handler } from './consuming/handler.js';
import { Route } from './consuming/route.js';
import { QueueClaims, sharedDeadLetterWarnings } from './consuming/shared-queues.js';
import { watchInterval } from './consuming/stall-watch.js';
import type { ProcessingHooks } from './consuming/wrappers.js';
import { isContract } from './contracts/contract.js';
import { loadValidationFor } from './contracts/validation.js';
import { captureOriginalErrors } from './errors/original-errors.js';
import { groupBy } from './group-by.js';
import { keepRecordsThroughSerializers } from './record-serialization.js';
import { healthOf, statsOf, Troubles, type AmqpHealth, type PatternStats } from './server-health.js';
import { wildcardWarning } from './setup-warnings.js';

/** How long a server waits for the second of `listen` and the application's init hooks before it says so. */
const INIT_WARNING_AFTER = 10_000;
/** Beyond this many, a link's time limit would be spent waiting for the broker to declare the queues of others. */
const ATTACHES_AT_ONCE = 128;

type Registration = ConstructorParameters<typeof Handler>;

/** The transport strategy: it attaches a link for each pattern and runs the handlers. */
export class AmqpServer extends Server<AmqpEvents, AmqpStatus> implements CustomTransportStrategy {
  /** @internal */
  readonly runtime: AmqpRuntime;
  /** @internal Or Nest would log an event handler's RpcException too, which is reported here. */
  override readonly propagatesEventHandlerErrors = true;
  protected override readonly logger = new Logger('AmqpServer');
  private readonly registrations: Registration[] = [];
  private readonly hooks: ProcessingHooks = {};
  private readonly byPattern = new Map<string, { route: Route; consumer: Consumer }>();
  private readonly pausedEarly = new Set<string>();
  private consumers: Consumer[] = [];
  private troubles = new Troubles();
  private wasStarted = false;
  private isListening = false;
  private isAppReady: boolean;
  private drainRequests = 0;
  /** The latest call of `listen`, until it has ended. */
  private starting: Promise<void> | undefined = undefined;
  private stopTicking: (() => void) | undefined = undefined;
  private initWarning: Timer | undefined = undefined;
  private draining: { done: Promise<unknown>; timeLeft: () => WaitOptions } | undefined = undefined;

  constructor(options: AmqpOptions);
  /** @internal */
  constructor(runtime: AmqpRuntime);
  constructor(options: AmqpOptions | AmqpRuntime) {
    super();
    this.runtime = options instanceof AmqpRuntime ? options : new AmqpRuntime(options);
    this.transportId = getAmqpTransportId(this.runtime.name);
    this.isAppReady = !this.runtime.isManaged;
    this.runtime.on('status', (status: AmqpStatus) => this.onConnectionStatus(status));
    this.runtime.on('closing', () => this.consumers.forEach((consumer) => consumer.onConnectionClosing()));
    captureOriginalErrors();
    keepRecordsThroughSerializers();
  }

  /** Keeps the handlers of one event apart, where Nest would chain them, so that each has its own result. */
  override addHandler(
    pattern: unknown,
    callback: MessageHandler,
    isEventHandler = false,
    extras: Record<string, unknown> = {},
  ): void {
    const name = this.nameOf(pattern);
    if (isContract(pattern))
      throw new ConfigurationError(`The contract ${quoted(name)} takes @Handle, not @EventPattern or @MessagePattern`);
    if (!this.messageHandlers.has(name))
      this.messageHandlers.set(name, Object.assign(callback, { isEventHandler, extras }));
    this.registrations.push([name, callback, isEventHandler, extras, this.runtime.options.retry]);
  }

  /** Nest's hook around each attempt. If it throws, that is reported and the attempt goes on. */
  override setOnProcessingStartHook(hook: Parameters<Server['setOnProcessingStartHook']>[0]): void {
    this.hooks.onStart = (context, done) => hook(this.transportId!, context, done);
  }

  /** Nest's hook after each attempt. If it throws, that is reported and changes no outcome. */
  override setOnProcessingEndHook(hook: Parameters<Server['setOnProcessingEndHook']>[0]): void {
    this.hooks.onEnd = (context) => hook(this.transportId!, context);
  }

  /**
   * Connects and attaches every link. What goes wrong goes to the callback, and nothing is left open. Called again, it
   * leaves a working server as it is, and starts any other anew once its handlers have ended.
   */
  async listen(callback: (error?: unknown) => void): Promise<void> {
    const starting = (this.starting = this.starting ? this.startAfter(this.starting) : this.start());
    await starting
      .finally(() => {
        if (this.starting === starting) this.starting = undefined;
      })
      .then(() => callback(), callback);
  }

  /**
   * Stops taking messages, lets running handlers finish within `shutdownTimeout`, and gives back the rest. A handler
   * that takes longer gets its `signal` and may run on, while its message is delivered again.
   */
  async close(): Promise<void> {
    await this.drain();
    // A module's connection stays for the emits of other providers' shutdown hooks.
    if (!this.runtime.isManaged) await this.runtime.close(this.closingTime());
    this._status$.next('disconnected');
  }

  /** Listens for `connect`, `disconnect` or `error`, from now on and across reconnects. */
  on<Event extends keyof AmqpEvents, Callback extends AmqpEvents[Event]>(event: Event, callback: Callback): void {
    this.runtime.on(event, callback);
  }

  /** The {@link Connection} underneath. Throws before the first `connect`, `listen` or send. */
  unwrap<Unwrapped = Connection>(): Unwrapped {
    return this.runtime.unwrap() as Unwrapped;
  }

  /**
   * Stops taking a pattern's messages, and those of the patterns that share its link. Running handlers finish, and
   * nothing is lost. Throws ConfigurationError for a pattern without a handler.
   */
  pause(pattern: string | object): void {
    const name = this.requirePattern(pattern);
    this.pausedEarly.add(name);
    this.byPattern.get(name)?.consumer.pause();
  }

  /** Undoes `pause`, and throws as that does. */
  resume(pattern: string | object): void {
    const name = this.requirePattern(pattern);
    const consumer = this.byPattern.get(name)?.consumer;
    // Or a later `listen` would pause it again for a pattern that shares its link.
    for (const each of consumer?.routes ?? [{ pattern: name }]) this.pausedEarly.delete(each.pattern);
    consumer?.resume();
  }

  /** Counts for each pattern. */
  stats(): Record<string, PatternStats> {
    return statsOf(this.runtime, this.byPattern, this.consumers);
  }

  /** The state of the connection and of each link, as they are now. */
  health(): AmqpHealth {
    const isListening = this.isListening || this.registrations.length === 0;
    const isConsuming =
      isListening && !this.draining && this.consumers.every(({ state, isStalled }) => state === 'open' && !isStalled);
    return healthOf(this.runtime, this.byPattern, isConsuming && this.isAppReady);
  }

  /** @internal A pattern as Nest spells it. */
  nameOf(pattern: unknown): string {
    return this.normalizePattern((isContract(pattern) ? pattern.pattern : pattern) as string);
  }

  /** @internal The application's init hooks are done. */
  onAppReady(): void {
    this.isAppReady = true;
    const waiting =
      'The microservice is connected but not started, so no message is received: call app.startAllMicroservices()';
    if (!this.wasStarted && this.registrations.length > 0)
      this.initWarning = startTimer(INIT_WARNING_AFTER, () => this.logger.warn(waiting)).unref();
    this.startIfReady();
  }

  /** @internal */
  drain(): Promise<unknown> {
    this.drainRequests++;
    return this.stopConsumers();
  }

  /** @internal What is left of `shutdownTimeout`, but enough for the last frames to be confirmed. */
  closingTime(): WaitOptions {
    const { shutdownTimeout } = this.runtime.options;
    return { timeout: Math.max(this.draining?.timeLeft().timeout ?? shutdownTimeout, Math.min(shutdownTimeout, 1000)) };
  }

  /** Whether every handler has a link that is up, or will be by itself. */
  private get isServing(): boolean {
    if (this.draining || this.runtime.isClosed) return false;
    const served = this.consumers.flatMap(({ state, routes }) =>
      state === 'closed' || state === 'failed' ? [] : routes.flatMap(({ handlers }) => handlers),
    );
    return served.length === this.registrations.length;
  }

  private async start(): Promise<void> {
    if (this.isListening && (this.isServing || !(await this.makeWay()))) return;
    this.wasStarted = true;
    stopTimer(this.initWarning);
    try {
      await this.attachAll();
    } catch (error) {
      await this.stopConsumers();
      await this.runtime.close({ timeout: 1000 });
      throw error;
    }
    this.isListening = true;
    const waiting = 'No message is handled until the application is initialized: call app.init() or app.listen()';
    if (!this.isAppReady) this.initWarning = startTimer(INIT_WARNING_AFTER, () => this.logger.warn(waiting)).unref();
    this.startIfReady();
  }

  /** Two starts side by side would each attach a set of links. */
  private async startAfter(earlier: Promise<void>): Promise<void> {
    const { drainRequests } = this;
    // That is what Nest does with a microservice that was connected twice, and it has then added each handler twice.
    const isDoubled = !this.isListening && !this.draining;
    if (isDoubled) void this.drain();
    await earlier.catch(ignore);
    if (isDoubled) {
      this.isListening = false;
      await this.runtime.close({ timeout: 1000 });
      throw new ConfigurationError(
        'This server was started twice at once. Call connectMicroservice once for it, and await its start',
      );
    }
    if (drainRequests === this.drainRequests) await this.start();
  }

  /** Stops the consumers of an earlier start, which nothing could reach afterwards. False if it was closed meanwhile. */
  private async makeWay(): Promise<boolean> {
    const { drainRequests } = this;
    await this.stopConsumers();
    return drainRequests === this.drainRequests;
  }

  private stopConsumers(): Promise<unknown> {
    if (this.draining) return this.draining.done;
    stopTimer(this.initWarning);
    this.stopTicking?.();
    const timeLeft = budget(this.runtime.options.shutdownTimeout);
    this.draining = { timeLeft, done: Promise.all(this.consumers.map((consumer) => consumer.stop(timeLeft))) };
    return this.draining.done;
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
    this.troubles = new Troubles();
    for (const { contract } of routes.flatMap((route) => route.handlers))
      if (contract) await loadValidationFor(contract.payload);
    if (this.draining) return;
    const connection = await this.runtime.connect();
    const events: ConsumerEvents = {
      onChange: (consumer) => this.onConsumerChange(consumer),
      normalize: (pattern) => (typeof pattern === 'string' ? this.getRouteFromPattern(pattern) : this.nameOf(pattern)),
    };
    const queues = new QueueClaims();
    await eachConcurrently(links, ATTACHES_AT_ONCE, async (sharing) => {
      if (this.draining) return;
      const consumer = new Consumer(this.runtime, sharing, events);
      const predecessor = this.byPattern.get(sharing[0].pattern)?.consumer;
      this.consumers.push(consumer);
      for (const route of sharing) this.byPattern.set(route.pattern, { route, consumer });
      if (sharing.some(({ pattern }) => this.pausedEarly.has(pattern))) consumer.pause();
      await consumer.attach(connection, predecessor);
      await checkBrokerSupport(consumer, queues);
    });
    const clash = queues.claim(this.consumers);
    if (clash) throw clash.error;
    for (const route of routes) this.logRoute(route);
    for (const warning of sharedDeadLetterWarnings(this.consumers)) this.logger.warn(warning);
    if (this.draining) return;
    this.stopTicking = repeatEvery(watchInterval(this.runtime), () =>
      this.consumers.forEach((consumer) => consumer.onTick()),
    );
  }

  /** The client shares the connection, and can close it and open another. */
  private onConnectionStatus(status: AmqpStatus): void {
    const connection = this.runtime.current;
    if (status !== 'connected') return this._status$.next(status);
    // It was a closing connection that came up for its last sends, and the next is not made yet.
    if (!connection) return;
    const leftBehind = this.isListening ? this.consumers.filter((consumer) => consumer.connection !== connection) : [];
    void eachConcurrently(leftBehind, ATTACHES_AT_ONCE, async (consumer) => {
      // A link that is still closing holds messages, which those of a new one would overtake.
      await consumer.receiver.closed;
      if (this.draining || connection !== this.runtime.current || connection === consumer.connection) return;
      await consumer.attach(connection).catch((error: unknown) => {
        if (error instanceof ClosedError) return;
        this.runtime.reporter.report({ error, scope: 'link', action: 'give-up', pattern: consumer.patterns });
      });
    });
    this.publishStatus();
  }

  private onConsumerChange(consumer: Consumer): void {
    this.troubles.note(consumer);
    // The connection's own end comes after that of its links.
    if (consumer.state !== 'closed') this.publishStatus();
  }

  private logRoute({ pattern, handlers, place, concurrency }: Route): void {
    for (const { isEvent, transactional } of handlers) {
      const details = `concurrency ${concurrency}${transactional ? ', transactional' : ''}`;
      this.logger.log(
        `Mapped {${quoted(pattern)}, ${isEvent ? 'EVENT' : 'REQUEST'}} to ${describeAddress(place.address)} (${details})`,
      );
    }
    const warning = wildcardWarning(pattern, this.runtime.addresses);
    if (warning) this.logger.warn(warning);
  }

  private startIfReady(): void {
    if (!this.isListening || !this.isAppReady) return;
    stopTimer(this.initWarning);
    for (const consumer of this.consumers) consumer.start();
  }

  private publishStatus(): void {
    if (this.runtime.current?.state !== 'connected' || this.draining) return;
    this._status$.next(this.troubles.status);
  }

  private requirePattern(pattern: string | object): string {
    const name = this.nameOf(pattern);
    if (!this.messageHandlers.has(name)) throw new ConfigurationError(`This server has no handler for ${quoted(name)}`);
    return name;
  }
}
