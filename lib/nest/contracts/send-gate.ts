import { ClosedError, SendBufferFullError, TimeoutError } from '../../client/index.js';
import { quoted } from '../../codec/printable.js';
import { AsyncContext } from '../../timing/async-context.js';
import { now } from '../../timing/clock.js';
import { Deadlines, Expiring } from '../../timing/deadlines.js';
import { Fifo } from '../../timing/fifo.js';
import { deferred, type Deferred } from '../../timing/waiting.js';

/** Time limits are shortened in steps of this many milliseconds, since each distinct one costs a timer. */
const TIMEOUT_STEP = 100;

/** A fixed message that waits for its schema, or for an earlier message to its address. */
export interface GatedSend {
  pattern: string;
  /** The key of its address. */
  key: string;
  /** The emits of a transaction have limits of their own, so that one cannot roll another back. */
  transaction: object | undefined;
  size: number;
  timeout: number;
  checking: Promise<unknown> | undefined;
  /** Sends it. `timeLeft` is given if the wait has used up a part of its timeout. */
  pass(timeLeft: number | undefined): void;
  /** Also gets what `pass` throws. */
  fail(error: unknown): void;
}

/** What counts towards one set of limits. */
interface Load {
  count: number;
  bytes: number;
}

class Waiting extends Expiring {
  readonly since = now();
  readonly context = new AsyncContext();
  isChecked: boolean;

  /** `send` is dropped when it has left, although this may stay in its line for longer. */
  constructor(
    public send: GatedSend | undefined,
    readonly load: Load,
    readonly onDeadline: () => void,
  ) {
    super();
    this.isChecked = send!.checking === undefined;
  }
}

/** Keeps the messages to each address in the order of their calls while an asynchronous schema is at work on one. */
export class SendGate {
  private readonly lines = new Map<string, Fifo<Waiting>>();
  private readonly deadlines = new Deadlines();
  private readonly commonLoad: Load = { count: 0, bytes: 0 };
  private readonly transactionLoads = new WeakMap<object, Load>();
  private count = 0;
  private idle: Deferred<void> | undefined = undefined;

  constructor(private readonly limits: { maxBufferedMessages: number; maxBufferedBytes: number }) {}

  get isEmpty(): boolean {
    return this.count === 0;
  }

  /** Whether a message to this address has to wait, even if it needs no check itself. */
  holdsUp(key: string): boolean {
    return this.count > 0 && this.lines.has(key);
  }

  /** Returns how to withdraw it. Throws SendBufferFullError. Its callbacks run in the present async context. */
  enter(send: GatedSend): () => void {
    const { key, size, timeout, pattern } = send;
    const { maxBufferedMessages, maxBufferedBytes } = this.limits;
    const load = this.loadOf(send);
    if (load.count >= maxBufferedMessages || (load.count > 0 && load.bytes + size > maxBufferedBytes)) {
      throw new SendBufferFullError(
        `The send buffer is full: ${load.count} messages wait for the schemas of contracts. Await earlier sends, or raise maxBufferedMessages or maxBufferedBytes`,
      );
    }
    const waiting: Waiting = new Waiting(send, load, () => {
      const culprit = waiting.isChecked ? 'an earlier message to its address' : 'its contract';
      const problem = `A message for ${quoted(pattern)} was not sent within ${timeout} ms: the schema of ${culprit} has not finished`;
      this.drop(key, waiting, { error: new TimeoutError(problem) });
    });
    if (!this.lines.has(key)) this.lines.set(key, new Fifo());
    this.lines.get(key)!.push(waiting);
    this.count++;
    load.count++;
    load.bytes += size;
    this.deadlines.watch(waiting, timeout);
    const onChecked = (): void => {
      waiting.isChecked = true;
      this.advance(key);
    };
    send.checking?.then(onChecked, (error: unknown) => this.drop(key, waiting, { error }));
    return () => this.drop(key, waiting, undefined);
  }

  whenEmpty(): Promise<void> {
    return this.isEmpty ? Promise.resolve() : (this.idle ??= deferred()).promise;
  }

  /** Fails all that still waits. */
  close(): void {
    const all = [...this.lines.values()].flatMap((line) => line.takeAll());
    this.lines.clear();
    for (const waiting of all) {
      const send = this.release(waiting);
      if (!send) continue;
      const problem = `The client was closed while a message for ${quoted(send.pattern)} waited for a schema`;
      waiting.context.runInAsyncScope(() => send.fail(new ClosedError(problem)));
    }
    this.deadlines.stopIdleTimers();
  }

  private loadOf({ transaction }: GatedSend): Load {
    if (!transaction) return this.commonLoad;
    let load = this.transactionLoads.get(transaction);
    if (!load) this.transactionLoads.set(transaction, (load = { count: 0, bytes: 0 }));
    return load;
  }

  private drop(key: string, waiting: Waiting, failure: { error: unknown } | undefined): void {
    const send = this.release(waiting);
    if (!send) return;
    if (failure) waiting.context.runInAsyncScope(() => send.fail(failure.error));
    this.advance(key);
  }

  private advance(key: string): void {
    // A callback may send again, and so change the lines.
    for (let line = this.lines.get(key); line; line = this.lines.get(key)) {
      const first = line.peek()!;
      if (first.send && !first.isChecked) return;
      line.shift();
      if (line.length === 0) this.lines.delete(key);
      const send = this.release(first);
      if (send) first.context.runInAsyncScope(pass, undefined, send, now() - first.since);
    }
  }

  /** Gives its send, unless that has left already. */
  private release(waiting: Waiting): GatedSend | undefined {
    const { send } = waiting;
    if (!send) return undefined;
    waiting.send = undefined;
    waiting.cancelDeadline();
    waiting.load.count--;
    waiting.load.bytes -= send.size;
    if (--this.count > 0) return send;
    this.idle?.resolve();
    this.idle = undefined;
    return send;
  }
}

function pass(send: GatedSend, waited: number): void {
  const spent = waited - (waited % TIMEOUT_STEP);
  try {
    send.pass(spent > 0 ? Math.max(1, send.timeout - spent) : undefined);
  } catch (error) {
    send.fail(error);
  }
}
