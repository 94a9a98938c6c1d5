import { now } from '../../timing/clock.js';
import { counted, note } from '../output.js';

const INTERVAL = 1000;

/** Counts finished work, and says how far it has come: at the first, and then once a second. */
export class Progress {
  count = 0;
  private reportedAt = -Infinity;

  constructor(private readonly verb: string) {}

  add(): void {
    this.count++;
    if (now() - this.reportedAt < INTERVAL) return;
    this.reportedAt = now();
    note(`${this.toString()} so far`);
  }

  toString(): string {
    return `${this.verb} ${counted(this.count, 'dead letter')}`;
  }
}
