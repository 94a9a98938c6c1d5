/** A ring that grew beyond this for a backlog is given up once it is empty. */
const KEPT_CAPACITY = 1024;

/** A queue in a ring, so that items come and go without an allocation or a move, which an array's do not. */
export class Fifo<Item> {
  length = 0;
  private ring: (Item | undefined)[] = [undefined];
  private head = 0;

  peek(): Item | undefined {
    return this.ring[this.head];
  }

  push(item: Item): void {
    if (this.length === this.ring.length) this.grow();
    this.ring[(this.head + this.length++) & (this.ring.length - 1)] = item;
  }

  shift(): Item | undefined {
    if (this.length === 0) return undefined;
    const item = this.ring[this.head];
    this.ring[this.head] = undefined;
    this.head = --this.length === 0 ? 0 : (this.head + 1) & (this.ring.length - 1);
    if (this.length === 0 && this.ring.length > KEPT_CAPACITY) this.ring = [undefined];
    return item;
  }

  /** Puts items, in their order, before all others. */
  prepend(items: readonly Item[]): void {
    for (const item of [...items, ...this.takeAll()]) this.push(item);
  }

  /** Drops the items that are no longer wanted. */
  retain(isWanted: (item: Item) => boolean): void {
    for (const item of this.takeAll()) if (isWanted(item)) this.push(item);
  }

  takeAll(): Item[] {
    return Array.from({ length: this.length }, () => this.shift()!);
  }

  private grow(): void {
    const { ring, head } = this;
    this.ring = ring.slice(head).concat(
      ring.slice(0, head),
      ring.map(() => undefined),
    );
    this.head = 0;
  }
}
