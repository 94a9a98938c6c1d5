import { RequestContextHost } from '@nestjs/microservices/context/request-context-host.js';
import { ConfigurationError } from '../../client/index.js';
import { quoted } from '../../codec/printable.js';
import type { Place } from '../address-book.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import type { AmqpConsumerOptions } from '../decorators/consumer.decorators.js';
import { currentTransaction, outsideTransaction } from '../transactions/current-transaction.js';
import { conclude } from './conclusion.js';
import type { Handler } from './handler.js';
import { Invocation } from './invocation.js';
import { noCounts, type Job } from './job.js';
import { Reply, type ReplyChannel } from './reply.js';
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
const SHARED_OPTIONS = ['concurrency', 'prefetch', 'orderBy', 'batch', 'stream', 'deadLetter'] as const;

export interface RouteOwner extends ReplyChannel {
  /** A fresh payload, as an earlier attempt or another handler may have changed its own. It may be a promise. */
  readAgain(job: Job): unknown;
}

/** A pattern with its handlers. It runs the attempts at its messages. */
export class Route {
  readonly place: Place;
  readonly flow: AmqpConsumerOptions;
  readonly concurrency: number;
  readonly prefetch: number;
  readonly counts = noCounts();
  readonly scheduler: Scheduler;
  /** Set when its consumer is made. */
  owner!: RouteOwner;
  private readonly wrappers = new Map<Handler, Wrapper[]>();

  /** Throws if the handlers cannot share the pattern. */
  constructor(
    readonly pattern: string,
    readonly handlers: readonly Handler[],
    runtime: AmqpRuntime,
    hooks: ProcessingHooks,
  ) {
    this.place = runtime.addresses.placeOf(pattern);
    const flow = (this.flow = sharedOptionsOf(pattern, handlers));
    // The server's defaults are meant for single messages that fit in memory.
    const defaults = flow.batch || flow.stream ? { concurrency: 1, prefetch: undefined } : runtime.options;
    const prefetch = flow.prefetch ?? defaults.prefetch;
    this.concurrency = flow.concurrency ?? defaults.concurrency ?? Math.min(DEFAULT_CONCURRENCY, prefetch ?? Infinity);
    const inheritsTooLittle =
      flow.prefetch === undefined && flow.concurrency !== undefined && flow.concurrency > (prefetch ?? 0);
    this.prefetch =
      (inheritsTooLittle ? undefined : prefetch) ?? this.concurrency * (flow.stream ? 1 : 2) * (flow.batch?.size ?? 1);
    this.scheduler = new Scheduler({
      concurrency: this.concurrency,
      batch: flow.batch,
      run: (job, batch) => this.run(job, batch),
    });
    for (const handler of handlers) {
      const wrappers = [
        (hooks.onStart ?? hooks.onEnd) && withProcessingHooks(hooks),
        runtime.options.instrumentation && withInstrumentation(runtime, this.place),
        handler.transactional && withTransaction(runtime),
      ].filter((wrapper) => wrapper !== undefined);
      if (wrappers.length > 0) this.wrappers.set(handler, wrappers);
    }
  }

  private run(job: Job, batch: Job[] | undefined): void {
    // The end of a transactional handler starts the next message, which must not inherit its transaction.
    if (currentTransaction()) return outsideTransaction(() => this.run(job, batch));
    if (batch || !job.hasData || this.handlers.length > 1 || this.wrappers.size > 0)
      return void this.runInFull(job, batch);
    const invocation = this.prepare(job, undefined, this.handlers[0]);
    job.beginAttempt(invocation);
    this.start(invocation, this.takeData(job), undefined, this.onEnd);
  }

  private readonly onEnd = (invocation: Invocation): void => this.end(invocation.job, undefined, [invocation]);

  /** The general form of `run`, which spends promises that a plain handler does not need. */
  private async runInFull(job: Job, batch: Job[] | undefined): Promise<void> {
    const invocations = (job.handlers ?? this.handlers).map((handler) => this.prepare(job, batch, handler));
    const active = {
      abort: (reason: unknown) => invocations.forEach((invocation) => invocation.abort(reason)),
      stopStream: () => invocations.forEach((invocation) => invocation.stopStream()),
    };
    for (const each of batch ?? [job]) each.beginAttempt(active);
    let host: object | undefined;
    const attempt = async (invocation: Invocation): Promise<void> => {
      const data = await (batch ? Promise.all(batch.map((each) => this.takeData(each))) : this.takeData(job));
      if (invocations.length > 1) host ??= RequestContextHost.create(this.pattern, data, invocation.context);
      const call = (): Promise<void> => new Promise((resolve) => this.start(invocation, data, host, () => resolve()));
      const wrappers = this.wrappers.get(invocation.handler) ?? [];
      await wrappers.reduceRight<typeof call>(
        (next, wrapper) => async () => void (await wrapper(invocation, next)),
        call,
      )();
    };
    await Promise.all(
      invocations.map((invocation) => attempt(invocation).catch((error) => invocation.failWith(error))),
    );
    this.end(job, batch, invocations);
  }

  private prepare(job: Job, batch: Job[] | undefined, handler: Handler): Invocation {
    const replies = job.essentials!.replyTo && !batch && handler === this.handlers[0];
    return new Invocation(job, batch, handler, replies ? new Reply(this.owner, job) : undefined);
  }

  private takeData(job: Job): unknown {
    if (!job.hasData) return this.owner.readAgain(job);
    const { data } = job;
    job.hasData = false;
    job.data = undefined;
    return data;
  }

  private start(
    invocation: Invocation,
    data: unknown,
    host: object | undefined,
    onEnd: (invocation: Invocation) => void,
  ): void {
    const { timeout } = invocation.handler.consumer;
    if (timeout !== undefined) this.owner.connection.watchDeadline(invocation, timeout);
    invocation.start(data, host, onEnd);
  }

  private end(job: Job, batch: Job[] | undefined, invocations: Invocation[]): void {
    if (!batch) conclude(this, job, invocations);
    else for (const each of batch) conclude(this, each, invocations);
    this.scheduler.release();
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
  if (handlers.some(({ isEvent }) => !isEvent)) refuse('a @MessagePattern must be the only handler of its pattern');
  if (shared.batch || shared.stream || handlers.some(({ manual, transactional }) => manual ?? transactional)) {
    refuse('one with batch, stream, @ManualSettlement or @AmqpTransactional must be the only handler of its pattern');
  }
  return shared;
}
