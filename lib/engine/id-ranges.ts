export interface IdRange {
  first: number;
  last: number;
}

/** Collects delivery ids as runs of consecutive ones. An id that follows the one before it costs no allocation. */
export class IdRanges {
  private ranges: IdRange[] = [];
  private latest: IdRange | undefined = undefined;

  get isEmpty(): boolean {
    return this.latest === undefined;
  }

  add(id: number): void {
    if (this.latest && id === this.latest.last + 1) this.latest.last = id;
    else this.ranges.push((this.latest = { first: id, last: id }));
  }

  /** The fewest ranges that hold the ids, in order. None spans the point where ids wrap around. */
  take(): IdRange[] {
    const { ranges } = this;
    this.ranges = [];
    this.latest = undefined;
    if (ranges.length < 2) return ranges;
    const merged: IdRange[] = [];
    for (const range of ranges.sort((a, b) => a.first - b.first)) {
      const before = merged.at(-1);
      if (before && range.first === before.last + 1) before.last = range.last;
      else merged.push(range);
    }
    return merged;
  }
}
