import { ClosedError, ConfigurationError } from '../../client/index.js';
import { decodeMessage } from '../../codec/message-reader.js';
import { reasonOf, tryReading } from '../../codec/printable.js';
import type { AmqpDatabase } from '../../database/adapter.js';
import { MessageStore, type DatabaseHealth } from '../../database/message-store.js';
import type { Outlet, Trouble } from '../../database/sending/outlet.js';
import type { StoredOutput } from '../../database/table/stored-outputs.js';
import { inCleanContext } from '../../timing/async-context.js';
import { budget, finishesWithin, type WaitOptions } from '../../timing/waiting.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import { DatabaseScope } from './database-scope.js';

const NOTHING_COUNTED: DatabaseHealth = { unsent: 0, oldestUnsentAge: 0, setAside: 0 };

const shutDown = (): ClosedError => new ClosedError('The AMQP client has been shut down');

/** Throws ConfigurationError if the connection has no database. `user` is what needs one. */
export function databaseOf({ database }: AmqpRuntime, user: string): RuntimeDatabase {
  if (database) return database;
  throw new ConfigurationError(
    `${user} has the mode 'database', which needs the option database, such as pgDatabase(pool) from nestjs-amqp10/database`,
  );
}

/** The option `database` at work: it joins the table to a runtime's connection, hooks and instrumentation. */
export class RuntimeDatabase implements Outlet {
  private opening: Promise<MessageStore> | undefined = undefined;
  private store: MessageStore | undefined = undefined;
  /** Fires when the runtime closes. One that connects again gets another. */
  private closed = new AbortController();
  /** Those of `client.transaction`, from the call on. */
  private readonly transactions = new Set<Promise<unknown>>();
  private stopObserving: (() => void) | undefined = undefined;

  constructor(
    private readonly runtime: AmqpRuntime,
    private readonly database: AmqpDatabase,
  ) {
    runtime.on('closing', () => this.letGo());
  }

  get health(): DatabaseHealth {
    return this.store?.health ?? NOTHING_COUNTED;
  }

  /** Checks the table and starts the sweep, once. It needs no broker. After a failure, the next call tries again. */
  async open(): Promise<MessageStore> {
    if (this.runtime.isClosed) throw shutDown();
    return (this.opening ??= inCleanContext(() => this.openStore(this.closed.signal)));
  }

  /** For `client.transaction`. Each try has a scope of its own, so a failed one leaves no emit behind. */
  async transact<Result>(work: (transaction: unknown) => Result | Promise<Result>): Promise<Result> {
    let result!: Result;
    const done = this.open().then((store) =>
      store.transact(async (transaction) => {
        const scope = new DatabaseScope(this.runtime, transaction);
        result = await scope.run(() => work(transaction));
        return { outputs: scope.takeOutputs() };
      }),
    );
    this.transactions.add(done);
    await done.finally(() => this.transactions.delete(done));
    return result;
  }

  /** Finishes with the database, before the application's own hooks close its pool. Transactions still work after it. */
  async windDown({ timeout = Infinity }: WaitOptions): Promise<void> {
    const timeLeft = budget(timeout);
    if (this.transactions.size > 0) await finishesWithin(Promise.allSettled(this.transactions), timeLeft());
    const closing = this.opening?.then((store) => store.close(timeLeft()));
    // One that is still being opened is closed when that is done, but not waited for beyond the time.
    if (closing) await finishesWithin(closing, this.store ? {} : timeLeft());
  }

  async isReachable(options: WaitOptions): Promise<boolean> {
    try {
      const { connection } = this.runtime;
      if (connection.state !== 'connected') await connection.whenUp(options);
      return true;
    } catch {
      return false;
    }
  }

  /** The instrumentation saw the message at its `emit`, and has left its trace context in it. */
  send({ address, message, deliverAt }: StoredOutput): Promise<void> {
    return this.runtime.connection.senderTo(address).sendAsItIs(decodeMessage(message), deliverAt && { deliverAt });
  }

  report({ error, retryIn, output }: Trouble): void {
    // Shutdown has cut the send short, and the row stays for the next process.
    if (error instanceof ClosedError) return;
    this.runtime.reporter.report({
      error,
      scope: output ? 'send' : 'connection',
      action: retryIn === undefined ? 'none' : 'retry',
      retryIn,
      pattern: output?.pattern,
      message: output?.message && tryReading(() => decodeMessage(output.message!)),
    });
  }

  private letGo(): void {
    this.closed.abort(shutDown());
    this.closed = new AbortController();
    this.observe(() => this.stopObserving?.());
    this.opening = this.store = this.stopObserving = undefined;
  }

  private async openStore(closed: AbortSignal): Promise<MessageStore> {
    const { runtime } = this;
    try {
      await Promise.resolve().then(() => runtime.checkHooks());
      const store = await MessageStore.open(this.database, runtime.name, this, closed);
      closed.throwIfAborted();
      this.store = store;
    } catch (error) {
      // After a close, the field may hold a later opening.
      if (!closed.aborted) this.opening = undefined;
      throw error;
    }
    this.observe(() => {
      this.stopObserving = runtime.options.instrumentation?.onDatabase?.(runtime.name, () => this.health);
    });
    return this.store;
  }

  private observe(call: () => void): void {
    try {
      call();
    } catch (failure) {
      this.runtime.reporter.write('error', `The instrumentation of the database failed: ${reasonOf(failure)}`, failure);
    }
  }
}
