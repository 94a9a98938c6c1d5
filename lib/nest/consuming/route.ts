import { ConfigurationError } from '../../client/index.js';
import { quoted } from '../../codec/printable.js';
import type { Place } from '../address-book.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import type { AmqpConsumerOptions } from '../decorators/consumer.decorators.js';
import { AdaptivePrefetch } from './adaptive-prefetch.js';
import { dropIfExpired } from './answering.js';
import { Attempt } from './attempt.js';
import { Breaker, type BreakerOwner } from './breaker.js';
import type { HandlingLink } from './consumer-link.js';
import { toDeadLetterPolicy, type DeadLetterPolicy } from './dead-lettering.js';
import type { Handler } from './handler.js';
import type { Invocation } from './invocation.js';
import { noCounts, type Job } from './job.js';
import { MessageIdentity } from './message-identity.js';
import { oncePerMessage } from './once-per-message.js';
import { RateLimit } from './rate-limit.js';
import { StreamAttempts } from './returning-messages.js';
import { Scheduler } from './scheduler.js';
import { withSortedProperties } from './sorted-properties.js';
import {
  withInstrumentation,
  withProcessingHooks,
  withTransaction,
  type ProcessingHooks,
  type Wrapper,
} from './wrappers.js';

const DEFAULT_CONCURRENCY = 32;
const RUN_OF_DEAD_LETTERS = 5;
/** The options that belong to a pattern rather than to one of its handlers. */
const SHARED_OPTIONS = [
  'concurrency',
  'prefetch',
  'orderBy',
  'batch',
  'stream',
  'raw',
  'deadLetter',
  'breaker',
  'rateLimit',
] as const;

/** A pattern with its handlers. It makes the attempts at its messages. */
export class Route implements BreakerOwner {
  readonly place: Place;
  readonly flow: AmqpConsumerOptions;
  readonly concurrency: number;
  readonly prefetch: number;
  readonly counts = noCounts();
  readonly scheduler: Scheduler;
  readonly deadLetterPolicy: DeadLetterPolicy;
  readonly breaker: Breaker | undefined;
  readonly rateLimit: RateLimit | undefined;
  readonly adaptivePrefetch: AdaptivePrefetch | undefined;
  /** Attempts that have outlasted their link and lost their place, and that shutdown still has to stop or wait for. */
  readonly abandoned = new Map<Attempt, { isAwaited: boolean }>();
  /** In the mode `database`. */
  readonly identity: MessageIdentity | undefined;
  readonly streamAttempts = new StreamAttempts();
  /** Whether it is one handler, for one message, with nothing around it. */
  readonly isPlain: boolean;
  /** Set when its consumer is made. */
  link!: HandlingLink;
  /** Whether a long wait for a retry takes place in the broker. The check at start-up may turn it off. */
  waitsInBroker: boolean;
  private readonly wrappers: Wrapper[];
  private attemptCount = 0;
  private widestWindow = 0;
  private deadLettersInARow = 0;
  private hasAdvisedBreaker = false;

  /** Throws if the handlers cannot share the pattern. */
  constructor(
    readonly pattern: string,
    readonly handlers: readonly Handler[],
    runtime: AmqpRuntime,
    hooks: ProcessingHooks,
  ) {
    this.place = runtime.addresses.placeOf(pattern);
    const flow = (this.flow = sharedOptionsOf(pattern, handlers));
    if (flow.raw && this.place.hasEnvelope)
      throw new ConfigurationError(`${quoted(pattern)} cannot be raw: in an envelope, the pattern is part of the body`);
    // The server's defaults are meant for single messages that fit in memory.
    const defaults = flow.batch || flow.stream ? { concurrency: 1, prefetch: undefined } : runtime.options;
    const prefetch = flow.prefetch ?? defaults.prefetch;
    this.concurrency = flow.concurrency ?? defaults.concurrency ?? Math.min(DEFAULT_CONCURRENCY, prefetch ?? Infinity);
    const inheritsTooLittle =
      flow.prefetch === undefined && flow.concurrency !== undefined && flow.concurrency > (prefetch ?? 0);
    this.prefetch =
      (inheritsTooLittle ? undefined : prefetch) ?? this.concurrency * (flow.stream ? 1 : 2) * (flow.batch?.size ?? 1);
    // Order within a key needs the message to stay here, and a streamed body cannot be copied.
    this.waitsInBroker = !flow.orderBy && !flow.stream && handlers.some(({ hasLongWaits }) => hasLongWaits);
    this.deadLetterPolicy = toDeadLetterPolicy(flow.deadLetter ?? runtime.options.deadLetter);
    const breaker = flow.breaker ?? runtime.options.breaker;
    this.breaker = breaker ? new Breaker(pattern, breaker === true ? {} : breaker, runtime, this) : undefined;
    this.rateLimit = flow.rateLimit && new RateLimit(flow.rateLimit, () => this.onAdmissionChange());
    // A handler that settles by hand may rely on the prefetch to bound what it holds.
    const isFixed = prefetch !== undefined || flow.stream || flow.rateLimit || handlers[0].manual;
    this.adaptivePrefetch = isFixed ? undefined : new AdaptivePrefetch(this.prefetch, () => this.link.resizeWindow());
    this.scheduler = new Scheduler({
      breaker: this.breaker,
      rateLimit: this.rateLimit,
      adaptivePrefetch: this.adaptivePrefetch,
      concurrency: this.concurrency,
      batch: flow.batch,
      prepare: (jobs) => this.prepare(jobs),
      arriving: () => this.link.jobs.arriving,
    });
    this.identity = MessageIdentity.of(handlers[0], pattern, this.place, runtime);
    if (this.identity) this.counts.duplicates = 0;
    const { instrumentation } = runtime.options;
    this.wrappers = [
      (hooks.onStart ?? hooks.onEnd) && withProcessingHooks(hooks),
      instrumentation && withInstrumentation(instrumentation, this.place),
      // A transactional handler is the only one of its pattern.
      handlers[0].transactional && (this.identity ? oncePerMessage : withTransaction),
    ].filter((wrapper) => wrapper !== undefined);
    this.isPlain = handlers.length === 1 && !flow.batch && this.wrappers.length === 0;
  }

  /** How many of its messages the link may hold now. */
  get window(): number {
    const prefetch = this.adaptivePrefetch?.size ?? this.prefetch;
    const window = this.breaker?.windowFor(prefetch) ?? prefetch;
    // A streamed message that was given back needs its room again, or the next of its key would overtake it.
    return this.flow.stream && this.flow.orderBy ? (this.widestWindow = Math.max(this.widestWindow, window)) : window;
  }

  /** How many more messages it could use now. With a rate limit, what could not start stays in the broker. */
  get demand(): number {
    if (!this.rateLimit) return this.window;
    return Math.max(0, this.rateLimit.room + (this.breaker?.extraRoom ?? 0) - this.scheduler.readyCount);
  }

  get neighbours(): string[] {
    return this.link.routes.filter((route) => route !== this).map(({ pattern }) => pattern);
  }

  blocksOthers(job: Job): boolean {
    return this.scheduler.keys.hasWaitingBehind(job);
  }

  onAdmissionChange(): void {
    this.scheduler.requestTurn();
    this.link.resizeWindow();
  }

  onSuccess(): void {
    this.deadLettersInARow = 0;
  }

  /** Called for a message that has used up its attempts. Says, once, what would have kept a run of them. */
  onAttemptsUsedUp(): void {
    if (++this.deadLettersInARow < RUN_OF_DEAD_LETTERS || this.breaker || this.hasAdvisedBreaker) return;
    this.hasAdvisedBreaker = true;
    const run = `${this.deadLettersInARow} messages of ${quoted(this.pattern)} in a row have been dead-lettered`;
    this.link.runtime.reporter.write(
      'warn',
      `${run}. If that is an outage, the option breaker: true waits it out instead`,
    );
  }

  stop(reason: unknown): void {
    for (const attempt of [...this.scheduler.attempts.all, ...this.abandoned.keys()]) attempt.stop(reason);
    this.breaker?.stop();
    this.rateLimit?.stop();
  }

  /** Calls a handler within hooks, instrumentation and its transaction, as far as it has them. */
  wrap(invocation: Invocation, call: () => Promise<void>): Promise<void> {
    return this.wrappers.reduceRight<typeof call>((next, wrapper) => () => wrapper(invocation, next), call)();
  }

  private prepare(jobs: Job[]): Attempt | undefined {
    const runnable = jobs.length === 1 && this.mayRun(jobs[0]) ? jobs : jobs.filter((job) => this.mayRun(job));
    // Under a rate limit they had counted against the window, also if they were settled by hand while they waited.
    if (runnable.length === 0) return void this.link.resizeWindow();
    this.rateLimit?.take(runnable.length);
    return new Attempt(this, this.link, runnable, this.attemptCount++);
  }

  /** A job may have been given back or lost while it waited. */
  private mayRun(job: Job): boolean {
    if (job.state !== 'waiting' || job.loseIfLinkEnded()) return false;
    // A handler that has released its message on a log may still be at work on it.
    if (job.attempt) return !job.backOff(100);
    return !dropIfExpired(this.link, this, job) && this.link.intake.preparePayload(job);
  }
}

const asComparable = (name: string, value: unknown): unknown =>
  typeof value === 'function' ? String(value) : withSortedProperties(name, value);

function sharedOptionsOf(pattern: string, handlers: readonly Handler[]): AmqpConsumerOptions {
  const refuse = (problem: string): never => {
    throw new ConfigurationError(`The handlers of ${quoted(pattern)} cannot run: ${problem}`);
  };
  const shared: Record<string, unknown> = {};
  for (const name of SHARED_OPTIONS) {
    const values = handlers.map(({ consumer }) => consumer[name]).filter((value) => value !== undefined);
    const spellings = new Set(
      values.map((value) => (typeof value === 'object' ? JSON.stringify(value, asComparable) : String(value))),
    );
    if (spellings.size > 1) refuse(`they disagree on ${name}, which is set for the pattern as a whole`);
    shared[name] = values[0];
  }
  if (handlers.length === 1) return shared;
  if (shared.raw && !handlers.every(({ consumer }) => consumer.raw)) refuse('either all of them are raw, or none');
  if (handlers.some(({ isEvent }) => !isEvent)) refuse('a @MessagePattern must be the only handler of its pattern');
  if (shared.batch || shared.stream || handlers.some(({ manual, transactional }) => manual ?? transactional)) {
    refuse('one with batch, stream, @ManualSettlement or @AmqpTransactional must be the only handler of its pattern');
  }
  return shared;
}
