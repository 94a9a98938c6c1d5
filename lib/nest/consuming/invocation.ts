import { isObservable, type Observable, type Subscription } from 'rxjs';
import { MessageAlreadySettledError, TransactionError } from '../../client/index.js';
import { Expiring } from '../../timing/deadlines.js';
import { AmqpContext, type Handling } from '../amqp.context.js';
import { replyFor } from '../errors/error-replies.js';
import { HandlerTimeoutError } from '../errors/outcome.errors.js';
import type { Handler } from './handler.js';
import type { Job } from './job.js';
import type { Reply } from './reply.js';

/** One call of one handler, until its promise or its Observable has ended or its time is up. */
export class Invocation extends Expiring implements Handling {
  readonly context: AmqpContext;
  failed = false;
  /** As it was thrown. */
  error: unknown = undefined;
  /** What the caller is to get for the error: what a filter threw or, with `isAnswered`, returned. */
  answer: unknown = undefined;
  isAnswered = false;
  private isOver = false;
  private hasTimedOut = false;
  private onEnd: ((invocation: Invocation) => void) | undefined = undefined;
  private controller: AbortController | undefined = undefined;
  private abortReason: unknown = undefined;
  private subscription: Subscription | undefined = undefined;

  constructor(
    readonly job: Job,
    readonly batch: readonly Job[] | undefined,
    readonly handler: Handler,
    readonly reply: Reply | undefined,
  ) {
    super();
    this.context = new AmqpContext(job, this);
  }

  /** Made on first use: most handlers never ask. */
  get signal(): AbortSignal {
    this.controller ??= new AbortController();
    if (this.abortReason !== undefined) this.controller.abort(this.abortReason);
    return this.controller.signal;
  }

  abort(reason: unknown): void {
    this.abortReason ??= reason;
    this.controller?.abort(this.abortReason);
  }

  noteError(error: unknown): void {
    if (this.isOver || this.failed) return;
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

  checkMaySettle(): void {
    if (this.hasTimedOut)
      throw new MessageAlreadySettledError(
        `${this.handler.name} ran past its timeout, and can no longer settle its message`,
      );
    if (this.handler.transactional) {
      throw new TransactionError(
        `${this.handler.name} is transactional and cannot settle by hand. Throw MessageRejected or MessageReleased instead`,
      );
    }
  }

  /** Calls the handler. `host` gives several handlers of one event one request scope. */
  start(data: unknown, host: object | undefined, onEnd: (invocation: Invocation) => void): void {
    const call = this.handler.callback as (...args: unknown[]) => Promise<unknown>;
    this.onEnd = onEnd;
    try {
      Promise.resolve(host ? call(host, data, this.context) : call(data, this.context)).then(
        (result) => this.onResult(result),
        // A filter itself has failed, and what it threw is not meant for the caller.
        (error) => this.onError(error, replyFor(error)),
      );
    } catch (error) {
      this.onError(error, replyFor(error));
    }
  }

  onDeadline(): void {
    const error = new HandlerTimeoutError(`The handler did not finish within ${this.handler.consumer.timeout} ms`);
    this.hasTimedOut = true;
    this.abort(error);
    this.onError(error, replyFor(error));
  }

  /** Ends an Observable that would go on for nobody. */
  stopStream(): void {
    if (!this.subscription || this.isOver) return;
    // Cut short by a lost link or by shutdown, it has not done its work.
    if (this.abortReason !== undefined) this.failWith(this.abortReason);
    this.finish();
  }

  private onResult(result: unknown): void {
    if (this.isOver) return;
    if (typeof result === 'object' && isObservable(result)) return this.subscribe(result);
    if (this.failed) this.setAnswer(result);
    else this.reply?.end(result);
    this.finish();
  }

  private subscribe(stream: Observable<unknown>): void {
    const { reply } = this;
    if (reply) reply.onFailure = () => this.stopStream();
    this.subscription = stream.subscribe({
      next: (value) => (this.failed ? this.setAnswer(value) : this.isOver || reply?.next(value)),
      error: (error) => this.onError(error, error),
      complete: () => {
        if (this.isOver) return;
        if (!this.failed) reply?.end();
        this.isAnswered = this.failed;
        this.finish();
      },
    });
    if (this.isOver) this.subscription.unsubscribe();
    else if (reply?.failure) this.finish();
  }

  private setAnswer(value: unknown): void {
    this.answer = value;
    this.isAnswered = true;
  }

  private onError(error: unknown, answer: unknown): void {
    if (this.isOver) return;
    this.noteError(error);
    this.answer = answer;
    this.isAnswered = false;
    this.finish();
  }

  private finish(): void {
    if (this.isOver) return;
    this.isOver = true;
    this.cancelDeadline();
    this.subscription?.unsubscribe();
    this.onEnd!(this);
  }
}
