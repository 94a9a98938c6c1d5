import type { Backlog, MessageTable } from '../table/message-table.js';
import type { Transactor } from '../transactor.js';
import type { Outlet } from './outlet.js';
import { CONNECT_WAIT, HEAD_START, type Relay } from './relay.js';

const INTERVAL = 1000;
const BATCH = 100;
/** What the sweep may have under way. It does not wait for each send, as one to a blocked queue would hold up the rest. */
const MAX_ROWS = 2000;
const MAX_BYTES = 32 * 2 ** 20;

/** Counts the unsent rows, and sends those that their process has left behind. */
export class Sweep {
  private rows = 0;
  private bytes = 0;

  constructor(
    private readonly transactor: Transactor,
    private readonly table: MessageTable,
    private readonly relay: Relay,
    private readonly outlet: Outlet,
    private readonly onCount: (backlog: Backlog) => void,
  ) {}

  /** Gives the wait before the next round. */
  async round(signal: AbortSignal): Promise<number> {
    const backlog = await this.transactor.run(({ query }) => this.table.backlog(query), { signal });
    this.onCount(backlog);
    for (let left = Math.min(backlog.due, 5 * MAX_ROWS); left > 0; left -= BATCH) {
      const room = { rows: Math.min(BATCH, MAX_ROWS - this.rows), bytes: MAX_BYTES - this.bytes };
      if (room.rows <= 0 || room.bytes <= 0) return INTERVAL / 10;
      if (!(await this.outlet.isReachable({ timeout: CONNECT_WAIT, signal }))) return INTERVAL / 2;
      if ((await this.takeAndSend(room, signal)) === 0) break;
    }
    return backlog.due > BATCH ? INTERVAL / 10 : INTERVAL;
  }

  private async takeAndSend(room: { rows: number; bytes: number }, signal: AbortSignal): Promise<number> {
    const { relay } = this;
    const [taken, rows] = await this.transactor.run(
      async ({ query }) => {
        const due = await this.table.takeDue(query, room, HEAD_START);
        // Asked while the rows are locked, so that no mark can be written and forgotten in between.
        return [due.length, due.filter(({ id }) => !relay.has(id))] as const;
      },
      { signal },
    );
    for (const row of rows) {
      this.rows++;
      this.bytes += row.outputs.length;
      void relay.send(row).then(() => {
        this.rows--;
        this.bytes -= row.outputs.length;
      });
    }
    return taken;
  }
}
