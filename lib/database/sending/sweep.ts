import type { MessageTable } from '../table/message-table.js';
import type { Transactor } from '../transactor.js';
import type { Outlet } from './outlet.js';
import { CONNECT_WAIT, HEAD_START, type Relay } from './relay.js';

const INTERVAL = 1000;
const BATCH = 100;
/** What the sweep may have under way. It does not wait for each send, as one to a blocked queue would hold up the rest. */
const MAX_ROWS = 2000;
const MAX_BYTES = 32 * 2 ** 20;

/** Sends the rows that their process has left behind. */
export class Sweep {
  private rows = 0;
  private bytes = 0;

  constructor(
    private readonly transactor: Transactor,
    private readonly table: MessageTable,
    private readonly relay: Relay,
    private readonly outlet: Outlet,
  ) {}

  /** Gives the wait before the next round. */
  async round(signal: AbortSignal): Promise<number> {
    if (this.isFull) return INTERVAL / 10;
    const due = await this.transactor.run(({ query }) => this.table.countDue(query, 5 * MAX_ROWS), { signal });
    for (let left = due; left > 0; left -= BATCH) {
      if (this.isFull) return INTERVAL / 10;
      if (!(await this.outlet.isReachable({ timeout: CONNECT_WAIT, signal }))) return INTERVAL / 2;
      if ((await this.takeAndSend(signal)) === 0) break;
    }
    return due > BATCH ? INTERVAL / 10 : INTERVAL;
  }

  private get isFull(): boolean {
    return this.rows >= MAX_ROWS || this.bytes >= MAX_BYTES;
  }

  private async takeAndSend(signal: AbortSignal): Promise<number> {
    const { relay } = this;
    const room = { rows: Math.min(BATCH, MAX_ROWS - this.rows), bytes: MAX_BYTES - this.bytes };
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
