import { backoff } from '../../client/internal.js';
import { reasonOf } from '../../codec/printable.js';
import { startTimer } from '../../timing/clock.js';
import { bounded, ignore, sleep } from '../../timing/waiting.js';
import { RowSetAsideError } from '../errors.js';
import type { Slots } from '../slots.js';
import type { MessageTable, UnsentRow } from '../table/message-table.js';
import type { RowId } from '../table/row-id.js';
import { decodeOutputs, encodeOutputs, type StoredOutput } from '../table/stored-outputs.js';
import type { Transactor } from '../transactor.js';
import type { Outlet } from './outlet.js';
import { isWorse, sendFailureOf, type SendFailure } from './send-failures.js';
import { sendAtOnce, sendInTurn } from './send-outputs.js';
import { SentMarks } from './sent-marks.js';

/** How long a row is left to the process that committed or took it. */
export const HEAD_START = 2000;
/** Shorter than the head start. What cannot go by then stays in the table, rather than in the send buffer as well. */
export const CONNECT_WAIT = 1500;
const SET_ASIDE_INTERVAL = 600_000;
/** How a duplicate waits for another instance to send the row that it has just committed. */
const PATIENCE = [50, 200, 750];
/** While work waits for the database anyway, rows gather this long, so that they share a write to the broker. */
const GATHER = 5;

/** What an attempt has left to send, and why. */
interface Leftover {
  row: UnsentRow;
  failure: SendFailure;
}

interface Failed {
  output: Partial<StoredOutput>;
  error: unknown;
}

export interface DeliveryOptions {
  /** Whether to go on until the row is sent or set aside, so that the next message of its key cannot overtake it. */
  inOrder: boolean;
  signal: AbortSignal;
}

/** Sends committed rows to the broker, and records the result. No transaction is open while it waits for the broker. */
export class Relay {
  private readonly sending = new Map<RowId, Promise<Leftover | undefined>>();
  private readonly marks: SentMarks;
  private gathering: Promise<void> | undefined = undefined;

  constructor(
    private readonly transactor: Transactor,
    private readonly table: MessageTable,
    private readonly outlet: Outlet,
    private readonly sendAttempts: number,
    private readonly slots: Slots,
  ) {
    this.marks = new SentMarks(transactor, table, outlet);
  }

  /** Whether this process is sending the row, or has sent it. */
  has(id: RowId): boolean {
    return this.sending.has(id) || this.marks.has(id);
  }

  hasSent(id: RowId): boolean {
    return this.marks.has(id);
  }

  /** Makes one attempt, or joins the one that is under way. It never rejects: what fails is left to the sweep. */
  send(row: UnsentRow, inOrder = false): Promise<Leftover | undefined> {
    if (this.marks.has(row.id)) return Promise.resolve(undefined);
    let attempt = this.sending.get(row.id);
    if (!attempt)
      this.sending.set(row.id, (attempt = this.attempt(row, inOrder).finally(() => this.sending.delete(row.id))));
    return attempt;
  }

  /** Sends the row of a message that waits to be accepted. Throws only the signal's reason. */
  async deliver(first: UnsentRow, { inOrder, signal }: DeliveryOptions): Promise<void> {
    let row: UnsentRow | undefined = first;
    for (let failures = 1; row; failures++) {
      const left: Leftover | undefined = await bounded(this.send(row, inOrder), { signal }, ignore);
      // A full queue will have room again, and would then take the key's next output first.
      if (!left || !inOrder || (left.row.isSetAside && isWorse(left.failure, 'full'))) return;
      row = await this.readAgainAfter(backoff(failures, 1000, 10_000), left.row, signal);
    }
  }

  /** The same for a row that a duplicate has found. Whoever committed it may be alive, and about to send it. */
  async deliverFound(found: UnsentRow, options: DeliveryOptions): Promise<void> {
    if (found.refusals > 0 && !options.inOrder) return;
    let row: UnsentRow | undefined = found;
    for (const delay of PATIENCE)
      if (row && !this.has(row.id)) row = await this.readAgainAfter(delay, row, options.signal);
    if (row) await this.deliver(row, options);
  }

  /** Waits for the sends that are under way. */
  async whenIdle(): Promise<void> {
    while (this.sending.size > 0) await Promise.all(this.sending.values());
  }

  close(): Promise<void> {
    return this.marks.close();
  }

  private async readAgainAfter(delay: number, row: UnsentRow, signal: AbortSignal): Promise<UnsentRow | undefined> {
    await sleep(delay, signal);
    const reading = this.transactor.run(({ query }) => this.table.read(query, [row.id]), { signal });
    const latest = await reading.then(
      (rows) => rows.at(0)?.unsent,
      () => row,
    );
    signal.throwIfAborted();
    return latest;
  }

  private gather(): Promise<void> {
    return (this.gathering ??= new Promise((resolve) =>
      startTimer(GATHER, () => {
        this.gathering = undefined;
        resolve();
      }),
    ));
  }

  private async attempt(row: UnsentRow, inOrder: boolean): Promise<Leftover | undefined> {
    // A row that comes later joins those that wait, so as not to overtake them.
    if (this.gathering || this.slots.isCrowded) await this.gather();
    if (!(await this.outlet.isReachable({ timeout: CONNECT_WAIT }))) return { row, failure: 'outage' };
    let outputs: StoredOutput[];
    try {
      outputs = decodeOutputs(row.outputs);
    } catch (error) {
      return this.keep(row, [{ output: {}, error }]);
    }
    // The sweep cannot tell whether a row that was refused has an order to keep.
    const failed = await (inOrder || row.refusals > 0 ? sendInTurn : sendAtOnce)(this.outlet, outputs);
    if (failed.length === 0) return void this.marks.add(row.id);
    // Only what has failed stays, so that the rest is not repeated with every attempt.
    return this.keep({ ...row, outputs: encodeOutputs(failed.map(({ output }) => output))! }, failed);
  }

  /** Reports the worst failure, and decides when the row is tried again. */
  private async keep(before: UnsentRow, failed: Failed[]): Promise<Leftover> {
    const { output, error } = failed.reduce((worst, next) =>
      isWorse(sendFailureOf(next.error), sendFailureOf(worst.error)) ? next : worst,
    );
    const failure = sendFailureOf(error);
    const refusals = before.refusals + (failure === 'outage' ? 0 : 1);
    const isSetAside = before.isSetAside || failure === 'impossible' || refusals >= this.sendAttempts;
    const row = { ...before, refusals, isSetAside };
    const retryIn = Math.max(HEAD_START, backoff(refusals, isSetAside ? 4000 : 1000, SET_ASIDE_INTERVAL));
    const dueIn = failure === 'impossible' ? SET_ASIDE_INTERVAL : retryIn;
    const reason = reasonOf(error);
    await this.transactor
      .run(({ query }) => this.table.postpone(query, row, dueIn, reason))
      .catch((trouble: unknown) => this.outlet.report({ error: trouble, retryIn: HEAD_START }));
    if (isSetAside && !before.isSetAside) {
      const text = `The row 0x${row.id} is set aside, with ${failed.length} committed message(s) that cannot be sent: ${reason}`;
      this.outlet.report({ error: new RowSetAsideError(text, { cause: error }), retryIn: undefined, output });
    } else {
      this.outlet.report({ error, retryIn: dueIn, output });
    }
    return { row, failure };
  }
}
