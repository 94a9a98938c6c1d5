/** Lets those who ask for the same work at the same time share one run of it. Nothing is remembered after its end. */
export class SharedWork<Result> {
  private readonly running = new Map<string, Promise<Result>>();

  run(key: string, work: () => Promise<Result>): Promise<Result> {
    let result = this.running.get(key);
    if (!result) this.running.set(key, (result = work().finally(() => this.running.delete(key))));
    return result;
  }
}
