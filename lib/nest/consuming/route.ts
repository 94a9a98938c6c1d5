import { ConfigurationError } from '../../client/index.js';
import { quoted } from '../../codec/printable.js';
import type { Place } from '../address-book.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import type { AmqpConsumerOptions } from '../decorators/consumer.decorators.js';
import { dropIfExpired } from './answering.js';
import { Attempt } from './attempt.js';
import type { HandlingLink } from './consumer-link.js';
import { toDeadLetterPolicy, type DeadLetterPolicy } from './dead-lettering.js';
import type { Handler } from './handler.js';
import type { Invocation } from './invocation.js';
import { noCounts, type Job } from './job.js';
import { StreamAttempts } from './returning-messages.js';
import { Scheduler } from './scheduler.js';
import {
  withInstrumentation,
  withProcessingHooks,
  withTransaction,
  type ProcessingHooks,
  type Wrapper,
} from './wrappers.js';

const DEFAULT_CONCURRENCY = 32;
/** The options that belong to a pattern rather than to one of its handlers. */
const SHARED_OPTIONS = ['concurrency', 'prefetch', 'orderBy', 'batch', 'stream', 'raw', 'deadLetter'] as const;

/** A pattern with its handlers. It makes the attempts at its messages. */
export class Route {
  readonly place: Place;
  readonly flow: AmqpConsumerOptions;
  readonly concurrency: number;
  readonly prefetch: number;
  readonly counts = noCounts();
  readonly scheduler: Scheduler;
  readonly deadLetterPolicy: DeadLetterPolicy;
  readonly streamAttempts = new StreamAttempts();
  /** Whether it is one handler, for one message, with nothing around it. */
  readonly isPlain: boolean;
  /** Set when its consumer is made. */
  link!: HandlingLink;
  private readonly wrappers: Wrapper[];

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
    this.deadLetterPolicy = toDeadLetterPolicy(flow.deadLetter ?? runtime.options.deadLetter);
    this.scheduler = new Scheduler({
      concurrency: this.concurrency,
      batch: flow.batch,
      prepare: (jobs) => this.prepare(jobs),
    });
    const { instrumentation } = runtime.options;
    this.wrappers = [
      (hooks.onStart ?? hooks.onEnd) && withProcessingHooks(hooks),
      instrumentation && withInstrumentation(instrumentation, this.place),
      // A transactional handler is the only one of its pattern.
      handlers[0].transactional && withTransaction,
    ].filter((wrapper) => wrapper !== undefined);
    this.isPlain = handlers.length === 1 && !flow.batch && this.wrappers.length === 0;
  }

  /** Calls a handler within hooks, instrumentation and its transaction, as far as it has them. */
  wrap(invocation: Invocation, call: () => Promise<void>): Promise<void> {
    return this.wrappers.reduceRight<typeof call>((next, wrapper) => () => wrapper(invocation, next), call)();
  }

  private prepare(jobs: Job[]): Attempt | undefined {
    const runnable = jobs.length === 1 && this.mayRun(jobs[0]) ? jobs : jobs.filter((job) => this.mayRun(job));
    return runnable.length > 0 ? new Attempt(this, this.link, runnable) : undefined;
  }

  /** A job may have been given back or lost while it waited. */
  private mayRun(job: Job): boolean {
    if (job.state !== 'waiting' || job.loseIfLinkEnded()) return false;
    // A handler that has released its message on a log may still be at work on it.
    if (job.attempt) return !job.backOff(100);
    return !dropIfExpired(this.link, this, job) && this.link.intake.preparePayload(job);
  }
}

function sharedOptionsOf(pattern: string, handlers: readonly Handler[]): AmqpConsumerOptions {
  const refuse = (problem: string): never => {
    throw new ConfigurationError(`The handlers of ${quoted(pattern)} cannot run: ${problem}`);
  };
  const shared: Record<string, unknown> = {};
  for (const name of SHARED_OPTIONS) {
    const values = handlers.map(({ consumer }) => consumer[name]).filter((value) => value !== undefined);
    const spellings = new Set(
      values.map((value) => (typeof value === 'object' ? JSON.stringify(value) : String(value))),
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
