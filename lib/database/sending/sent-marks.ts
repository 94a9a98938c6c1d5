import { backoff } from '../../client/internal.js';
import { startTimer, stopTimer, type Timer } from '../../timing/clock.js';
import type { MessageTable } from '../table/message-table.js';
import type { RowId } from '../table/row-id.js';
import type { Transactor } from '../transactor.js';
import type { Outlet } from './outlet.js';

/** How long marks gather, so that many rows share one commit. */
const GATHER = 100;
const MAX_AT_ONCE = 500;

/** Records in the table that rows have been sent. If the process dies first, they are sent again. */
export class SentMarks {
  private readonly unwritten = new Set<RowId>();
  /** Those of them that may be locked: a batch that has a duplicate holds its row as long as the handler runs. */
  private readonly doubtful = new Set<RowId>();
  private timer: Timer | undefined = undefined;
  private writing: Promise<void> | undefined = undefined;
  private failures = 0;
  private isClosed = false;

  constructor(
    private readonly transactor: Transactor,
    private readonly table: MessageTable,
    private readonly outlet: Outlet,
  ) {}

  /** Whether the row has been sent, although the table does not say so yet. */
  has(id: RowId): boolean {
    return this.unwritten.has(id);
  }

  add(id: RowId): void {
    this.unwritten.add(id);
    if (!this.writing) this.writeIn(GATHER);
  }

  /** Tries once more to write what is left. */
  async close(): Promise<void> {
    this.isClosed = true;
    stopTimer(this.timer);
    await this.writing;
    while (this.unwritten.size > 0 && (await this.writeSome()) === undefined);
  }

  private writeIn(delay: number): void {
    if (this.isClosed) return;
    this.timer ??= startTimer(delay, () => {
      this.timer = undefined;
      this.writing = this.writeSome().then((retryIn) => {
        this.writing = undefined;
        if (this.unwritten.size > 0) this.writeIn(retryIn ?? (this.unwritten.size < MAX_AT_ONCE ? GATHER : 0));
      });
    });
  }

  /** If some are left that it has tried, gives the wait before the next try. */
  private async writeSome(): Promise<number | undefined> {
    const ids = [...this.unwritten].slice(0, MAX_AT_ONCE);
    let locked: RowId[];
    try {
      locked = await this.mark(ids);
    } catch (error) {
      for (const id of ids) this.doubtful.add(id);
      const retryIn = backoff(++this.failures, 100, 2000);
      this.outlet.report({ error, retryIn });
      return retryIn;
    }
    this.failures = 0;
    for (const rows of [this.unwritten, this.doubtful]) {
      for (const id of ids) rows.delete(id);
      for (const id of locked) rows.add(id);
    }
    return locked.length > 0 ? GATHER : undefined;
  }

  /** Gives the rows that were locked. Looking for those takes a statement more, so the first try does not. */
  private mark(ids: RowId[]): Promise<RowId[]> {
    const { table } = this;
    const mayBeLocked = ids.some((id) => this.doubtful.has(id));
    return this.transactor.run(({ query }) =>
      mayBeLocked ? table.markUnlocked(query, ids) : table.markSent(query, ids).then(() => []),
    );
  }
}
