import type { DeliveryState, Disposition } from '../frames/performatives.js';
import { serialAdd, serialDistance } from './serial.js';

const FIRST_CAPACITY = 16;

interface Tracked {
  readonly id: number;
  remoteState: DeliveryState | undefined;
  remotelySettled: boolean;
}

/**
 * Unsettled deliveries by id. Ids are consecutive, so a ring finds them by their low bits. A Map would do, but under
 * constant churn its discarded tables keep every delivery alive until a full garbage collection.
 */
export class DeliveryTable<Entry extends Tracked> {
  private ring = new Array<Entry | undefined>(FIRST_CAPACITY).fill(undefined);
  /** Those that stayed unsettled so long that a later id needed their place. */
  private readonly stragglers = new Map<number, Entry>();
  private size = 0;

  get(id: number): Entry | undefined {
    const entry = this.ring[id & (this.ring.length - 1)];
    if (entry?.id === id) return entry;
    return this.stragglers.size > 0 ? this.stragglers.get(id) : undefined;
  }

  add(entry: Entry): void {
    if (++this.size * 2 > this.ring.length) this.grow();
    this.place(entry);
  }

  delete(id: number): void {
    const slot = id & (this.ring.length - 1);
    if (this.ring[slot]?.id === id) this.ring[slot] = undefined;
    else if (!this.stragglers.delete(id)) return;
    this.size--;
  }

  /** The entries that match, oldest first. */
  filter(matches: (entry: Entry) => boolean): Entry[] {
    const found = [...this.stragglers.values(), ...this.ring].filter((entry) => entry && matches(entry)) as Entry[];
    return found.sort((a, b) => serialDistance(b.id, a.id));
  }

  /** Notes what the peer says on each entry that it is about, and forgets those that it settles. */
  apply({ first, last = first, settled = false, state }: Disposition, onUpdate: (entry: Entry) => void): void {
    this.forEachInRange(first, last, (entry) => {
      if (settled) this.delete(entry.id);
      entry.remoteState = state ?? entry.remoteState;
      entry.remotelySettled = settled;
      onUpdate(entry);
    });
  }

  /** Visits the entries in a range of ids, at a cost bounded by the table's size however wide the range is. */
  private forEachInRange(first: number, last: number, visit: (entry: Entry) => void): void {
    const span = serialDistance(first, last);
    if (span >= this.ring.length) return this.filter(({ id }) => (id - first) >>> 0 <= span).forEach(visit);
    for (let step = 0; step <= span; step++) {
      const entry = this.get(serialAdd(first, step));
      if (entry) visit(entry);
    }
  }

  private place(entry: Entry): void {
    const slot = entry.id & (this.ring.length - 1);
    const older = this.ring[slot];
    if (older) this.stragglers.set(older.id, older);
    this.ring[slot] = entry;
  }

  private grow(): void {
    const entries = this.ring;
    this.ring = new Array<Entry | undefined>(entries.length * 2).fill(undefined);
    for (const entry of entries) if (entry) this.place(entry);
  }
}
