/** An item that remembers its place in a {@link Roster}, or -1. */
export interface Enrolled {
  rosterIndex: number;
}

/** A set for items that come and go with every message. Under such churn a Set keeps its past items alive for long. */
export class Roster<Item extends Enrolled> {
  private readonly items: Item[] = [];

  get size(): number {
    return this.items.length;
  }

  /** A copy, in no particular order. */
  get all(): Item[] {
    return [...this.items];
  }

  add(item: Item): void {
    if (item.rosterIndex < 0) item.rosterIndex = this.items.push(item) - 1;
  }

  delete(item: Item): void {
    if (item.rosterIndex < 0) return;
    const last = this.items.pop()!;
    if (last !== item) this.items[(last.rosterIndex = item.rosterIndex)] = last;
    item.rosterIndex = -1;
  }
}
