import {
  concatMap,
  dematerialize,
  materialize,
  Observable,
  of,
  type ObservableNotification,
  type Subscriber,
} from 'rxjs';
import { ClosedError, TimeoutError } from '../../client/index.js';
import { quoted } from '../../codec/printable.js';
import { AsyncContext } from '../../timing/async-context.js';
import { Deadlines, Expiring } from '../../timing/deadlines.js';
import { Roster } from '../../timing/roster.js';
import { deferred, type Deferred } from '../../timing/waiting.js';
import type { Schema } from './schema.js';
import { check, isPending, type Checked } from './validation.js';

type Notice = ObservableNotification<unknown>;

/** A reply that an asynchronous schema is at work on. */
class OpenCheck extends Expiring {
  rosterIndex = -1;
  private readonly context = new AsyncContext();

  constructor(
    private readonly subscriber: Subscriber<Notice>,
    readonly pattern: string,
    private readonly timeout: number,
  ) {
    super();
  }

  onDeadline(): void {
    const problem = `A reply to ${quoted(this.pattern)} has come, but the schema of its contract has not finished within ${this.timeout} ms`;
    this.fail(new TimeoutError(problem));
  }

  fail(error: unknown): void {
    this.context.runInAsyncScope(() => this.subscriber.error(error));
  }
}

/** Checks the replies of a client's contracts. A check that takes time has a limit, and closing waits for it. */
export class ReplyChecks {
  private readonly open = new Roster<OpenCheck>();
  private readonly deadlines = new Deadlines();
  private idle: Deferred<void> | undefined = undefined;

  get isEmpty(): boolean {
    return this.open.size === 0;
  }

  /** Gives each reply as its schema's output, in order. An error at the end of the stream waits for the replies before it. */
  apply(replies: Observable<unknown>, schema: Schema, pattern: string, timeout: number): Observable<unknown> {
    return replies.pipe(
      materialize(),
      concatMap((notice): Observable<Notice> => {
        if (notice.kind !== 'N') return of(notice);
        const checking = check(schema, notice.value, pattern, 'reply');
        return isPending(checking) ? this.watch(checking, pattern, timeout) : of({ kind: 'N', value: checking.value });
      }),
      dematerialize(),
    );
  }

  async whenEmpty(): Promise<void> {
    // The check of a stream's next reply begins just after that of the one before has ended.
    while (!this.isEmpty) await (this.idle ??= deferred()).promise;
  }

  /** Fails the calls whose reply is still being checked. */
  close(): void {
    for (const each of this.open.all)
      each.fail(new ClosedError(`The client was closed while a reply to ${quoted(each.pattern)} waited for a schema`));
    this.deadlines.stopIdleTimers();
  }

  private watch(checking: Promise<Checked>, pattern: string, timeout: number): Observable<Notice> {
    return new Observable((subscriber) => {
      const open = new OpenCheck(subscriber, pattern, timeout);
      this.open.add(open);
      this.deadlines.watch(open, timeout);
      checking.then(
        ({ value }) => {
          subscriber.next({ kind: 'N', value });
          subscriber.complete();
        },
        (error: unknown) => subscriber.error(error),
      );
      return () => this.forget(open);
    });
  }

  private forget(open: OpenCheck): void {
    open.cancelDeadline();
    this.open.delete(open);
    if (!this.isEmpty) return;
    this.idle?.resolve();
    this.idle = undefined;
  }
}
