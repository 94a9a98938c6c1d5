import { EventEmitter, once } from 'node:events';

export { deferred } from '../../lib/timing/waiting.js';

/** A list that a test can wait on. */
export class Log<T = any> {
  readonly items: T[] = [];
  private readonly changes = new EventEmitter().setMaxListeners(0);

  readonly add = (item: T) => {
    this.items.push(item);
    this.changes.emit('add');
  };

  async until(condition: (items: T[]) => unknown) {
    while (!condition(this.items)) await once(this.changes, 'add');
    return this.items;
  }

  count(count: number) {
    return this.until((items) => items.length >= count);
  }

  async find(matches: (item: T) => unknown) {
    return (await this.until((items) => items.some(matches))).find(matches)!;
  }
}

export const range = (count: number) => Array.from({ length: count }, (_, index) => index);

/** The error that a promise rejects with. */
export const failureOf = (promise: Promise<unknown>): Promise<any> =>
  promise.then(
    (value) => Promise.reject(new Error(`Expected a failure, got ${String(value)}`)),
    (error) => error,
  );

export const turn = () => new Promise(setImmediate);
