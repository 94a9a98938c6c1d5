import { TransactionError, TransactionInDoubtError } from '../client/index.js';
import { backoff } from '../client/internal.js';
import { inCleanContext } from '../timing/async-context.js';
import { now } from '../timing/clock.js';
import { finishesWithin, ignore, type WaitOptions } from '../timing/waiting.js';
import type { AmqpDatabase } from './adapter.js';
import { DatabaseError, driverReasonOf, isDatabaseError } from './errors.js';
import { counting, pruning, repeat } from './housekeeping.js';
import type { Outlet } from './sending/outlet.js';
import { HEAD_START, Relay, type DeliveryOptions } from './sending/relay.js';
import { Sweep } from './sending/sweep.js';
import { Slots } from './slots.js';
import type { Claim } from './table/family.js';
import { detectFamily, FAMILIES, prepareTable } from './table/layout.js';
import { MessageTable, type Backlog, type HandledRow, type UnsentRow } from './table/message-table.js';
import { madeUpRowId, type RowId } from './table/row-id.js';
import { decodeReplies, encodeOutputs, encodeReplies, type StoredOutput } from './table/stored-outputs.js';
import { Transactor, type Session } from './transactor.js';

const LAST_WRITE_WAIT = 1000;

/** The messages that a transaction's work has made. */
export interface Effects {
  outputs: readonly StoredOutput[];
  /** Encoded messages. */
  replies?: readonly Buffer[];
}

export interface HandleOptions {
  /** Rolls back at once, unless the commit has begun. */
  signal: AbortSignal;
  /** How long the work may take. The caller enforces it, and the database is told. */
  timeout: number | undefined;
  /** How many tries at these messages have timed out at their rows. Each doubles the patience for another instance's lock. */
  lockWaits: number;
}

/** Messages whose rows are committed, now or earlier. */
export interface Handled {
  /** If all were duplicates, the replies that the first run has stored. */
  storedReplies: Buffer[] | undefined;
  /** Sends what the rows have not sent. Throws only the signal's reason. */
  deliver(options: DeliveryOptions): Promise<void>;
}

/** The table's unsent rows, as they were counted within about the last second. */
export interface DatabaseHealth {
  /** Rows whose messages have not all reached the broker, apart from those that are set aside. */
  unsent: number;
  /** Milliseconds since the oldest of them was committed, or 0. */
  oldestUnsentAge: number;
  /** Rows whose messages the broker does not take. */
  setAside: number;
  /** Why the latest count has failed. */
  error?: string;
}

/** One AMQP connection's use of the table, from start-up until shutdown. */
export class MessageStore {
  private readonly relay: Relay;
  private readonly slots: Slots;
  private readonly stopping = new AbortController();
  private readonly chores: Promise<unknown>;
  private counted = { unsent: 0, oldestAge: 0, setAside: 0, at: 0 };
  private countError: string | undefined = undefined;

  private constructor(
    private readonly database: AmqpDatabase,
    private readonly transactor: Transactor,
    private readonly table: MessageTable,
    outlet: Outlet,
    closed: AbortSignal,
  ) {
    const { settings } = database;
    closed.addEventListener('abort', () => this.stopping.abort());
    this.slots = Slots.of(database);
    this.relay = new Relay(transactor, table, outlet, settings.sendAttempts, this.slots);
    const sweep = new Sweep(transactor, table, this.relay, outlet);
    const count = counting(transactor, table, (backlog) => this.onCount(backlog));
    const { signal } = this.stopping;
    const report = (error: unknown, retryIn: number): void => outlet.report({ error, retryIn });
    const onCountError = (error: unknown, retryIn: number): void => {
      this.countError = driverReasonOf(error);
      report(error, retryIn);
    };
    this.chores = inCleanContext(() =>
      Promise.all([
        repeat(() => sweep.round(signal), signal, report),
        repeat(count, signal, onCountError),
        settings.retention < Infinity && repeat(pruning(transactor, table, settings.retention), signal, report),
      ]),
    );
  }

  /**
   * Checks or creates the table, and starts the sweep. `closed` ends either. Throws ConfigurationError, DatabaseError or
   * the signal's reason.
   */
  static async open(
    database: AmqpDatabase,
    connection: string,
    outlet: Outlet,
    closed: AbortSignal,
  ): Promise<MessageStore> {
    const { table, timeout } = database.settings;
    const transactor = new Transactor(database.adapter, timeout);
    return retrying(timeout, outlet, async () => {
      closed.throwIfAborted();
      const name = await detectFamily(transactor);
      transactor.placeholder = FAMILIES[name].placeholder;
      const maxStatementBytes = await prepareTable(transactor, name, database.settings);
      const messages = new MessageTable(FAMILIES[name], { table, connection, timeout, maxStatementBytes });
      closed.throwIfAborted();
      return new MessageStore(database, transactor, messages, outlet, closed);
    });
  }

  get health(): DatabaseHealth {
    const { unsent, oldestAge, setAside, at } = this.counted;
    const oldestUnsentAge = unsent > 0 ? Math.round(oldestAge + now() - at) : 0;
    return { unsent, oldestUnsentAge, setAside, ...(this.countError !== undefined && { error: this.countError }) };
  }

  /**
   * Runs `work` for those of `ids` that have no row, unless there are none, and commits their rows with its effects.
   * Throws what `work` threw, or DatabaseError, after which another call finds out whether the commit took effect.
   */
  async handleOnce(
    ids: readonly RowId[],
    work: (transaction: unknown, fresh: ReadonlySet<RowId>) => Promise<Effects>,
    { signal, timeout, lockWaits }: HandleOptions,
  ): Promise<Handled> {
    const { relay } = this;
    const { isolation, timeout: patience } = this.database.settings;
    const distinct = [...new Set(ids)];
    const inTransaction = async (
      session: Session,
    ): Promise<{ found: HandledRow[]; made?: UnsentRow; hasRun: boolean }> => {
      const claim = await this.claim(session, distinct, timeout);
      const fresh = new Set(claim.ids);
      const known = distinct.filter((id) => !fresh.has(id));
      const found = known.length > 0 ? await this.readKnown(session, known) : [];
      // What this process has sent is left out while the rows are locked, before its mark can be written.
      for (const row of found) if (row.unsent && relay.hasSent(row.id)) row.unsent = undefined;
      if (fresh.size === 0) return { found, hasRun: false };
      return { found, hasRun: true, made: await this.complete(session, claim, await work(session.transaction, fresh)) };
    };
    const options = {
      signal,
      isolation,
      pipeline: this.database.pipeline,
      timeout: patience * 2 ** Math.min(lockWaits, 6),
    };
    const { found, made, hasRun } = await this.slots.use({ signal }, () => this.transactor.run(inTransaction, options));
    return {
      storedReplies: hasRun ? undefined : decodeReplies(found.at(0)?.replies),
      async deliver(delivery) {
        if (found.length === 0) return made && (await relay.deliver(made, delivery));
        const earlier = found.flatMap(({ unsent }) => (unsent ? relay.deliverFound(unsent, delivery) : []));
        await Promise.all([...earlier, made && relay.deliver(made, delivery)]);
      },
    };
  }

  /**
   * Commits `work` with its effects, and starts to send them. After a fault it runs `work` again. Throws what `work`
   * threw, DatabaseError when the faults outlast the option `timeout`, or TransactionInDoubtError.
   */
  transact(work: (transaction: unknown) => Promise<Effects>): Promise<void> {
    const { timeout } = this.database.settings;
    return retrying(timeout, undefined, () => this.slots.use({ timeout }, () => this.transactOnce(work)));
  }

  /** Stops the sweep, and waits for the sends that are under way. What is left stays in the table. */
  async close(options: WaitOptions): Promise<void> {
    this.stopping.abort();
    await finishesWithin(
      this.chores.then(() => this.relay.whenIdle()),
      options,
    );
    await finishesWithin(this.relay.close(), { timeout: LAST_WRITE_WAIT });
  }

  private async transactOnce(work: (transaction: unknown) => Promise<Effects>): Promise<void> {
    // No pipeline: a completion that was lost together with its commit would leave the row locked, and so in doubt.
    const id = madeUpRowId(Date.now());
    const { isolation, retention } = this.database.settings;
    let made: UnsentRow | undefined;
    let keptUntil = Infinity;
    try {
      await this.transactor.run(
        async (session) => {
          const claim = await this.claim(session, [id]);
          const effects = await work(session.transaction);
          keptUntil = now() + retention;
          made = await this.complete(session, claim, effects);
        },
        { isolation },
      );
    } catch (error) {
      if (!isDatabaseError(error) || error.fault !== 'unanswered') throw error;
      if (!(await this.wasCommitted(id, error, keptUntil))) throw error;
    }
    if (made) inCleanContext(() => void this.relay.send(made!));
  }

  /** A claim waits for a commit that is still on its way, which a plain read would not. */
  private wasCommitted(id: RowId, doubt: DatabaseError, keptUntil: number): Promise<boolean> {
    const { timeout } = this.database.settings;
    const ask = async (session: Session): Promise<boolean> => {
      const claim = await this.claim(session, [id]);
      if (claim.ids.length === 0) return true;
      if (now() >= keptUntil) throw new TransactionError('Its row may have been pruned. Raise the option retention');
      // A rollback leaves no row that a later question could take for the answer "yes".
      throw NOT_COMMITTED;
    };
    return retrying(timeout, undefined, () => this.transactor.run(ask)).catch((error: unknown) => {
      if (error === NOT_COMMITTED) return false;
      throw new TransactionInDoubtError(
        `${doubt.message}, and could not be asked afterwards. If it took effect, so do its emits`,
        { cause: error },
      );
    });
  }

  /** Whatever keeps the rows from being inserted is no fault of the work, which has not run. */
  private claim({ query }: Session, ids: readonly RowId[], workTimeout?: number): Promise<Claim> {
    return this.table.claim(query, ids, workTimeout).catch((error: unknown) => {
      throw new DatabaseError('unavailable', error);
    });
  }

  /** The same for the rows of duplicates, unless an earlier run of the work has spoilt one. */
  private readKnown({ query }: Session, ids: readonly RowId[]): Promise<HandledRow[]> {
    return this.table.read(query, ids).catch((error: unknown) => {
      throw error instanceof TransactionError ? error : new DatabaseError('unavailable', error);
    });
  }

  private async complete(session: Session, claim: Claim, effects: Effects): Promise<UnsentRow | undefined> {
    const outputs = encodeOutputs(effects.outputs);
    await this.table.complete(session, claim, {
      outputs,
      replies: encodeReplies(effects.replies ?? []),
      dueIn: HEAD_START,
    });
    return outputs && { id: claim.ids[0], outputs, refusals: 0, isSetAside: false };
  }

  private onCount({ unsent, oldestAge, setAside }: Backlog): void {
    this.counted = { unsent, oldestAge, setAside, at: now() };
    this.countError = undefined;
  }
}

const NOT_COMMITTED = new Error('The row does not exist');

/** Tries again after each DatabaseError, for `timeout` from the first. With an outlet, it reports them meanwhile. */
async function retrying<Result>(
  timeout: number,
  outlet: Outlet | undefined,
  work: () => Promise<Result>,
): Promise<Result> {
  let end: number | undefined;
  for (let failures = 1; ; failures++) {
    try {
      return await work();
    } catch (error) {
      end ??= now() + timeout;
      const retryIn = backoff(failures, 10, 1000);
      if (!isDatabaseError(error) || now() + retryIn > end) throw error;
      outlet?.report({ error, retryIn });
      await finishesWithin(new Promise(ignore), { timeout: retryIn });
    }
  }
}
