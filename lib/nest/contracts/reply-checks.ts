import { materialize, Observable, type ObservableNotification, type Subscriber } from 'rxjs';
import { ClosedError, TimeoutError } from '../../client/index.js';
import { quoted } from '../../codec/printable.js';
import { AsyncContext } from '../../timing/async-context.js';
import { Deadlines, Expiring } from '../../timing/deadlines.js';
import { Fifo } from '../../timing/fifo.js';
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
    private readonly subscriber: Subscriber<unknown>,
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
    // `concatMap` would recurse once for each waiting reply whose check ends at once, and overflow the stack.
    return new Observable((subscriber) => {
      const waiting = new Fifo<Notice>();
      let open: OpenCheck | undefined;
      const fail = (error: unknown): void => subscriber.error(error);
      const onChecked = ({ value }: Checked): void => {
        if (subscriber.closed) return;
        this.forget(open!);
        open = undefined;
        subscriber.next(value);
        advance();
      };
      const take = (notice: Notice): void => {
        if (notice.kind !== 'N') return notice.kind === 'E' ? fail(notice.error) : subscriber.complete();
        const checking = check(schema, notice.value, pattern, 'reply');
        if (!isPending(checking)) return subscriber.next(checking.value);
        open = new OpenCheck(subscriber, pattern, timeout);
        this.open.add(open);
        this.deadlines.watch(open, timeout);
        checking.then(onChecked, fail);
      };
      const advance = (): void => {
        try {
          while (!open && !subscriber.closed && waiting.length > 0) take(waiting.shift()!);
        } catch (error) {
          fail(error);
        }
      };
      subscriber.add(() => open && this.forget(open));
      return replies.pipe(materialize()).subscribe((notice) => {
        waiting.push(notice);
        advance();
      });
    });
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

  private forget(open: OpenCheck): void {
    open.cancelDeadline();
    this.open.delete(open);
    if (!this.isEmpty) return;
    this.idle?.resolve();
    this.idle = undefined;
  }
}
