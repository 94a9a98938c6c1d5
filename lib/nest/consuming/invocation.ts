import { isObservable, type Observable, type Subscription } from 'rxjs';
import { ClosedError, MessageAlreadySettledError, TransactionError } from '../../client/index.js';
import { reasonOf } from '../../codec/printable.js';
import { AsyncContext, cleanContext } from '../../timing/async-context.js';
import { Deadline } from '../../timing/deadlines.js';
import { turns } from '../../timing/turns.js';
import { AmqpContext, type Handling } from '../amqp.context.js';
import { INTERNAL_ERROR, replyFor } from '../errors/error-replies.js';
import { CallerGoneError, HandlerTimeoutError } from '../errors/outcome.errors.js';
import { expiryOf } from './answering.js';
import { reportOn, type HandlingLink } from './consumer-link.js';
import type { Handler } from './handler.js';
import type { Job } from './job.js';
import type { Reply } from './reply.js';
import { ACCEPT, strongestOf, type Verdict } from './verdict.js';

/** `not-begun` means that what the handler needs to run, such as its transaction, could not be had, or came too late. */
export type InvocationState = 'new' | 'not-begun' | 'running' | 'ended' | 'timed-out';

/** One call of one handler, until its promise or its Observable has ended or its time is up. */
export class Invocation implements Handling {
  context: AmqpContext;
  state: InvocationState = 'new';
  failed = false;
  /** As it was thrown. */
  error: unknown = undefined;
  /** What the caller is to get for the error: what a filter threw or, with `isAnswered`, returned. */
  answer: unknown = undefined;
  isAnswered = false;
  /** What it has settled by hand, where other handlers of the event have a say too. */
  chosen: Verdict | undefined = undefined;
  /** Where the handler listens or has subscribed, so that what it does when it is stopped stays in its transaction. */
  private ownContext: AsyncContext | undefined = undefined;
  /** Told when its attempt loses its place although the handler has not ended. */
  onAbandoned: (() => void) | undefined = undefined;
  database: { transaction: unknown; jobs: ReadonlySet<Job> } | undefined = undefined;
  private listener: { onEnded(): void } | undefined = undefined;
  private controller: AbortController | undefined = undefined;
  private abortReason: unknown = undefined;
  /** Why its Observable is not to go on, which may be known before the handler has returned one. */
  private stopReason: unknown = undefined;
  private subscription: Subscription | undefined = undefined;
  private deadline: Deadline | undefined = undefined;

  constructor(
    readonly link: HandlingLink,
    readonly job: Job,
    readonly batch: readonly Job[] | undefined,
    readonly handler: Handler,
    readonly reply: Reply | undefined,
  ) {
    this.context = new AmqpContext(job, this);
  }

  /** Made on first use: most handlers never ask. */
  get signal(): AbortSignal {
    this.controller ??= new AbortController();
    this.ownContext ??= new AsyncContext();
    if (this.abortReason !== undefined) this.controller.abort(this.abortReason);
    return this.controller.signal;
  }

  /** Gives the handler its transaction and, of a batch, only the messages that are no duplicates. */
  enterDatabase(transaction: unknown, jobs: readonly Job[]): void {
    this.database = { transaction, jobs: new Set(jobs) };
    if (this.batch && jobs.length < this.batch.length) this.context = new AmqpContext(jobs[0], this, jobs);
  }

  /** Calls the handler. `host` gives several handlers of one event one request scope. */
  start(data: unknown, host: object | undefined, listener: { onEnded(): void }, hasWaited: boolean): void {
    const { callback, transactional } = this.handler;
    const call = callback as (...args: unknown[]) => Promise<unknown>;
    const { batch, database } = this;
    if (batch && database) data = (data as unknown[]).filter((_, index) => database.jobs.has(batch[index]));
    this.state = 'running';
    this.listener = listener;
    // Whatever has asked for the signal so far ran outside the transaction.
    if (transactional) this.ownContext = undefined;
    if (hasWaited && this.endIfTooLate()) return;
    this.startTimeout();
    let result: Promise<unknown>;
    try {
      result = Promise.resolve(host ? call(host, data, this.context) : call(data, this.context));
    } catch (error) {
      result = Promise.reject(error as Error);
    }
    result.then(
      (value) => this.onResult(value),
      (error) => this.onFilterFailed(error),
    );
  }

  /**
   * For a handler whose schema has answered, since those that answer together would hold the event loop together. The
   * others' turns do not count towards its timeout. Resolves to whether it is still to be called.
   */
  async awaitTurn(): Promise<boolean> {
    this.deadline?.cancelDeadline();
    await turns.wait();
    if (this.endIfTooLate()) return false;
    this.startTimeout();
    return true;
  }

  noteError(error: unknown): void {
    if (this.state !== 'running' || this.failed) return;
    this.failed = true;
    this.error = error;
  }

  /** Fails it for a reason outside the handler, such as a commit that did not go through. */
  failWith(error: unknown): void {
    if (this.failed) return;
    this.failed = true;
    this.error = error;
    this.answer = replyFor(error);
  }

  failToBegin(error: unknown): void {
    this.state = 'not-begun';
    this.failWith(error);
  }

  settle(jobs: readonly Job[], verdict: Verdict): Promise<void> {
    const { name, transactional } = this.handler;
    if (this.hasTimedOut) {
      throw new MessageAlreadySettledError(`${name} ran past its timeout, and can no longer settle its message`);
    }
    if (transactional) {
      throw new TransactionError(
        `${name} is transactional and cannot settle by hand. Throw MessageRejected or MessageReleased instead`,
      );
    }
    const { job } = this;
    const { handlers } = job.route!;
    if (handlers.length === 1 || job.isDecided || job.isOver) return this.link.settler.settleByHand(jobs, verdict);
    if (this.chosen) throw new MessageAlreadySettledError(`${name} has settled a message twice`);
    this.chosen = verdict;
    const strongest = strongestOf([job.unfinished?.verdictSoFar ?? ACCEPT, verdict]);
    job.unfinished = { handlers, ...job.unfinished, verdictSoFar: strongest === ACCEPT ? undefined : strongest };
    return Promise.resolve();
  }

  get hasTimedOut(): boolean {
    return this.state === 'timed-out';
  }

  /** Whether it is an Observable that has not ended, which can be stopped. */
  get isSubscribed(): boolean {
    return this.state === 'running' && this.subscription !== undefined;
  }

  /** Fires the signal and unsubscribes from an Observable, which has then not done its work. */
  stop(reason: unknown): void {
    this.abort(reason);
    this.stopObservable(reason);
  }

  private onDeadline(): void {
    const error = new HandlerTimeoutError(`The handler did not finish within ${this.handler.consumer.timeout} ms`);
    // A handler that settles by hand as soon as the signal fires is too late already.
    this.noteFailure(error, replyFor(error));
    this.state = 'timed-out';
    this.abort(error);
    this.leave();
  }

  abort(reason: unknown): void {
    this.abortReason ??= reason;
    const { controller } = this;
    if (controller) (this.ownContext ?? cleanContext()).runInAsyncScope(() => controller.abort(this.abortReason));
  }

  private startTimeout(): void {
    const { timeout } = this.handler.consumer;
    if (timeout === undefined) return;
    this.link.connection.watchDeadline((this.deadline ??= new Deadline(this.onDeadline.bind(this))), timeout);
  }

  /**
   * For a handler that had to wait, for its transaction, its payload or its schema. It is not called if its message has
   * meanwhile made way for another attempt or delivery, or is a request that has expired, or if it could no
   * longer emit.
   */
  private endIfTooLate(): boolean {
    if (this.state !== 'running') return true;
    const { job, reply } = this;
    const closed = this.link.runtime.isClosed ? new ClosedError('The AMQP client has been shut down') : undefined;
    const reason =
      this.abortReason ?? closed ?? (reply && job.route!.handlers.length === 1 ? expiryOf(job) : undefined);
    if (reason === undefined) return false;
    this.failToBegin(reason);
    this.leave();
    return true;
  }

  private stopObservable(reason: unknown): void {
    this.stopReason ??= reason;
    if (this.subscription) this.onError(this.stopReason, INTERNAL_ERROR);
  }

  private onResult(result: unknown): void {
    if (this.state !== 'running') return;
    try {
      if (typeof result === 'object' && isObservable(result)) return this.subscribe(result);
    } catch (error) {
      return this.onError(error, INTERNAL_ERROR);
    }
    if (this.failed) this.setAnswer(result);
    else this.reply?.end(result);
    this.end();
  }

  /** What a filter itself threw is not meant for the caller. The attempt is reported with the error that it was given. */
  private onFilterFailed(error: unknown): void {
    const answer = replyFor(error) ?? INTERNAL_ERROR;
    if (this.state === 'running' && this.failed && error !== this.error && answer === INTERNAL_ERROR)
      reportOn(this.link, this.job, { error, scope: 'handler', action: 'none' });
    this.onError(error, answer);
  }

  private subscribe(stream: Observable<unknown>): void {
    const { reply } = this;
    if (reply && !this.handler.isEvent) {
      reply.onCallerGone = (cause) => {
        const problem = `${this.handler.name} was stopped, since its replies no longer reach its caller`;
        this.stop(new CallerGoneError(`${problem}: ${reasonOf(cause)}`, { cause }));
      };
    }
    this.ownContext ??= new AsyncContext();
    this.subscription = stream.subscribe({
      next: (value) => this.onValue(value),
      error: (error) => this.onError(error, error),
      complete: () => this.onComplete(),
    });
    if (this.state !== 'running') this.unsubscribe();
    else if (this.stopReason !== undefined) this.stopObservable(this.stopReason);
  }

  private onValue(value: unknown): void {
    if (this.state !== 'running') return;
    if (this.failed) this.setAnswer(value);
    else this.reply?.next(value);
  }

  private onComplete(): void {
    if (this.state !== 'running') return;
    if (!this.failed) this.reply?.end(undefined);
    this.isAnswered = this.failed;
    this.end();
  }

  private setAnswer(value: unknown): void {
    this.answer = value;
    this.isAnswered = true;
  }

  private onError(error: unknown, answer: unknown): void {
    if (this.state !== 'running') return;
    this.noteFailure(error, answer);
    this.end();
  }

  private noteFailure(error: unknown, answer: unknown): void {
    this.noteError(error);
    this.answer = answer;
    this.isAnswered = false;
  }

  private end(): void {
    if (this.state !== 'running') return;
    this.state = 'ended';
    this.leave();
  }

  private leave(): void {
    this.deadline?.cancelDeadline();
    if (this.subscription) this.unsubscribe();
    this.listener!.onEnded();
  }

  /** An Observable's teardown is the application's code, and may throw. */
  private unsubscribe(): void {
    try {
      this.ownContext!.runInAsyncScope(() => this.subscription!.unsubscribe());
    } catch (error) {
      reportOn(this.link, this.job, { error, scope: 'handler', action: 'none' });
    }
  }
}
