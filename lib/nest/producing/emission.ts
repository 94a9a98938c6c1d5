import { Observable, type Subscriber } from 'rxjs';
import type { SendObserver } from '../../client/internal.js';
import type { Message } from '../../codec/message.js';
import type { ErrorReporter } from '../errors/error-reporter.js';
import type { TransactionScope } from '../transactions/transaction-scope.js';

function subscribe(this: Observable<unknown>, subscriber: Subscriber<unknown>): void {
  (this as Emission).add(subscriber);
}

/**
 * The result of an `emit`, which is under way whether or not anyone subscribes. A late subscriber still gets it,
 * and a failure that nobody listens for goes to the error hooks.
 */
export class Emission extends Observable<unknown> implements SendObserver {
  message: Message | undefined = undefined;
  scope: TransactionScope | undefined = undefined;
  private state: 'pending' | 'accepted' | 'failed' = 'pending';
  private error: unknown = undefined;
  private first: Subscriber<unknown> | undefined = undefined;
  private others: Subscriber<unknown>[] | undefined = undefined;
  private wasHeard = false;
  private readonly isFromHook: boolean;

  constructor(
    private readonly reporter: ErrorReporter,
    public pattern: string,
  ) {
    super(subscribe);
    this.isFromHook = reporter.isInHook;
  }

  add(subscriber: Subscriber<unknown>): void {
    if (this.state !== 'pending') this.tell(subscriber);
    else if (!this.first) this.first = subscriber;
    else (this.others ??= []).push(subscriber);
  }

  resolve(): void {
    this.state = 'accepted';
    this.tellAll();
  }

  reject(error: unknown): void {
    this.state = 'failed';
    this.error = error;
    // In a transaction the failure comes back as that of the commit.
    this.wasHeard = this.scope?.markRollbackOnly(error) ?? false;
    this.tellAll();
    // Later, so that one that fails at once can still be subscribed to.
    queueMicrotask(() => {
      if (this.wasHeard) return;
      const report = { error, scope: 'send', action: 'none', pattern: this.pattern, message: this.message } as const;
      if (this.isFromHook) this.reporter.log(report);
      else this.reporter.report(report);
    });
  }

  private tellAll(): void {
    if (this.first) this.tell(this.first);
    if (this.others) for (const subscriber of this.others) this.tell(subscriber);
    this.first = this.others = undefined;
  }

  private tell(subscriber: Subscriber<unknown>): void {
    if (this.state === 'failed') {
      this.wasHeard ||= !subscriber.closed;
      return subscriber.error(this.error);
    }
    subscriber.next(undefined);
    subscriber.complete();
  }
}
