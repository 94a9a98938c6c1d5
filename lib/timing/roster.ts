/** An item that remembers its place in a {@link Roster}, or -1. */
export interface Enrolled {
  rosterIndex: number;
}

/** A set for items that come and go with every message. Under such churn a Set keeps its past items alive for long. */
export class Roster<Item extends Enrolled> {
  size = 0;
  /** It keeps its length: an array that is popped gives up its memory, and takes new memory at the next push. */
  private readonly items: (Item | undefined)[] = [];

  /** A copy, in no particular order. */
  get all(): Item[] {
    return this.items.slice(0, this.size) as Item[];
  }

  add(item: Item): void {
    if (item.rosterIndex < 0) this.items[(item.rosterIndex = this.size++)] = item;
  }

  delete(item: Item): void {
    if (item.rosterIndex < 0) return;
    const last = this.items[--this.size]!;
    this.items[(last.rosterIndex = item.rosterIndex)] = last;
    this.items[this.size] = undefined;
    item.rosterIndex = -1;
  }
}
