import { Observable, type Subscriber } from 'rxjs';
import { fixMessage, type SendObserver } from '../../client/internal.js';
import { decodeMessage } from '../../codec/message-reader.js';
import type { Message } from '../../codec/message.js';
import { tryReading } from '../../codec/printable.js';
import { AsyncContext } from '../../timing/async-context.js';
import { onMicrotask } from '../../timing/clock.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import type { TransactionScope } from '../transactions/transaction-scope.js';

function subscribe(this: Observable<unknown>, subscriber: Subscriber<unknown>): void {
  (this as Emission).add(subscriber);
}

function tell(this: Emission, subscriber: Subscriber<unknown>): void {
  this.tell(subscriber);
}

interface Listener {
  subscriber: Subscriber<unknown>;
  context: AsyncContext;
  earlier: Listener | undefined;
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
  /** Each subscriber that waits, with the context that it subscribed in. */
  private waiting: Listener | undefined = undefined;
  private wasHeard = false;
  private readonly isFromHook: boolean;

  constructor(
    private readonly runtime: AmqpRuntime,
    public pattern: string,
  ) {
    super(subscribe);
    this.isFromHook = runtime.reporter.isInHook;
  }

  add(subscriber: Subscriber<unknown>): void {
    if (this.state !== 'pending') this.tellSoon(subscriber);
    else this.waiting = { subscriber, context: new AsyncContext(), earlier: this.waiting };
  }

  resolve(): void {
    this.state = 'accepted';
    this.tellAll();
  }

  reject(error: unknown, encoded?: Buffer): void {
    this.state = 'failed';
    this.error = error;
    // In a transaction the failure comes back as that of the commit.
    this.wasHeard = this.scope?.markRollbackOnly(error) ?? false;
    const message = this.wasHeard ? undefined : this.messageAsEmitted(encoded);
    this.tellAll();
    const reportIfUnheard = (): void => {
      if (this.wasHeard) return;
      const report = { error, scope: 'send', action: 'none', pattern: this.pattern, message } as const;
      if (this.isFromHook) this.runtime.reporter.log(report);
      else this.runtime.reporter.report(report);
    };
    // Later, so that an emit that fails at once can still be subscribed to. A client's first comes before its hooks.
    const afterSubscribers = (): void => onMicrotask(reportIfUnheard);
    this.runtime.prepareHooks().then(afterSubscribers, afterSubscribers);
  }

  /** A hook may keep the message to send it later, and by then the caller may have reused its Buffer. */
  private messageAsEmitted(encoded: Buffer | undefined): Message | undefined {
    const { message, runtime } = this;
    if (!message) return undefined;
    const copy = (): Message =>
      encoded ? decodeMessage(encoded, runtime.options) : fixMessage(message, runtime.options);
    return tryReading(copy) ?? message;
  }

  /** `concatMap` recurses for each waiting Observable that ends at its subscription, and hangs once the stack is full. */
  private tellSoon(subscriber: Subscriber<unknown>): void {
    onMicrotask(() => this.tell(subscriber));
  }

  private tellAll(): void {
    const { waiting } = this;
    this.waiting = undefined;
    if (waiting && !waiting.earlier) return this.tellInContext(waiting);
    const all: Listener[] = [];
    for (let listener = waiting; listener; listener = listener.earlier) all.push(listener);
    for (const listener of all.reverse()) this.tellInContext(listener);
  }

  /** What follows an emit is its caller's work, and so belongs to the caller's transaction or to none. */
  private tellInContext({ subscriber, context }: Listener): void {
    context.runInAsyncScope(tell, this, subscriber);
  }

  tell(subscriber: Subscriber<unknown>): void {
    if (this.state === 'failed') {
      this.wasHeard ||= !subscriber.closed;
      return subscriber.error(this.error);
    }
    subscriber.next(undefined);
    subscriber.complete();
  }
}
