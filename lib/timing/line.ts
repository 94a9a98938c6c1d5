import { Fifo } from './fifo.js';

/** A queue that an item can leave from anywhere, in constant time on average. One that was removed must not come back. */
export class Line<Item extends { isInLine?: boolean }> {
  length = 0;
  /** Also holds items that have left, until they reach the front or outnumber the others. */
  private readonly items = new Fifo<Item>();

  push(item: Item): void {
    item.isInLine = true;
    this.length++;
    this.items.push(item);
  }

  shift(): Item | undefined {
    let item = this.items.shift();
    while (item && !item.isInLine) item = this.items.shift();
    if (item) this.remove(item);
    return item;
  }

  /** Returns whether it was in line. */
  remove(item: Item): boolean {
    if (!item.isInLine) return false;
    item.isInLine = false;
    if (this.items.length > 2 * --this.length) this.items.retain(({ isInLine }) => isInLine === true);
    return true;
  }

  takeAll(): Item[] {
    return Array.from({ length: this.length }, () => this.shift()!);
  }
}
