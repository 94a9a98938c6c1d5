/** How many numbers rest before one is reused. RabbitMQ ignores a begin on a channel that has only just ended. */
const REST = 16;

/** Hands out channel or handle numbers, and reuses those given back. */
export class NumberPool {
  private next = 0;
  private readonly free: number[] = [];

  get inUse(): number {
    return this.next - this.free.length;
  }

  take(max: number): number | undefined {
    if (this.next <= max && this.free.length < REST) return this.next++;
    const index = this.free.findIndex((number) => number <= max);
    return index >= 0 ? this.free.splice(index, 1)[0] : undefined;
  }

  giveBack(number: number): void {
    this.free.push(number);
  }
}
