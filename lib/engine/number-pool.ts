/** Hands out channel or handle numbers, and reuses those given back. */
export class NumberPool {
  private next = 0;
  private readonly free: number[] = [];

  get inUse(): number {
    return this.next - this.free.length;
  }

  take(max: number): number | undefined {
    const index = this.free.findIndex((number) => number <= max);
    if (index >= 0) return this.free.splice(index, 1)[0];
    return this.next <= max ? this.next++ : undefined;
  }

  giveBack(number: number): void {
    this.free.push(number);
  }
}
