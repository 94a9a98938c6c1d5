import { AsyncLocalStorage } from 'node:async_hooks';
import { TimeoutError } from '../client/index.js';
import { Fifo } from '../timing/fifo.js';
import { bounded, deferred, type Deferred, type WaitOptions } from '../timing/waiting.js';
import type { AmqpDatabase } from './adapter.js';
import { DatabaseError } from './errors.js';

/** That of pg, mysql2, TypeORM and Prisma. */
const USUAL_POOL_SIZE = 10;

const byPool = new WeakMap<object, Slots>();
/** The slots of which the present work holds one, until it ends. */
const holding = new AsyncLocalStorage<{ slots: Slots | undefined }>();

const exhausted = (timeout: number): DatabaseError =>
  new DatabaseError('unavailable', new TimeoutError(`Other transactions have held every connection for ${timeout} ms`));

/** Lets a limited number of transactions at a pool at once, in the order in which they came. */
export class Slots {
  private readonly waiting = new Fifo<Deferred<void>>();

  private constructor(private free: number) {}

  /** By default one connection stays free, for the sweep and for work that also uses the pool itself. */
  static of({ adapter, settings }: AmqpDatabase): Slots {
    if (settings.maxTransactions) return new Slots(settings.maxTransactions);
    const pool = adapter.source ?? adapter;
    if (!byPool.has(pool)) byPool.set(pool, new Slots(Math.max(1, (adapter.poolSize?.() ?? USUAL_POOL_SIZE) - 1)));
    return byPool.get(pool)!;
  }

  /** Whether work is waiting for a slot. */
  get isCrowded(): boolean {
    return this.waiting.length > 0;
  }

  /** Throws what `work` throws or, while it waits, DatabaseError or the signal's reason. */
  async use<Result>(options: WaitOptions, work: () => Promise<Result>): Promise<Result> {
    // A transaction of its own within another would wait for the slot of the work that waits for it.
    if (holding.getStore()?.slots === this) return work();
    if (this.free > 0) this.free--;
    else await this.waitForOne(options);
    const held: { slots: Slots | undefined } = { slots: this };
    try {
      return await holding.run(held, work);
    } finally {
      held.slots = undefined;
      this.passOn();
    }
  }

  private waitForOne(options: WaitOptions): Promise<void> {
    const turn = deferred();
    this.waiting.push(turn);
    return bounded(turn.promise, options, exhausted).catch((reason: unknown) => {
      void turn.promise.then(() => this.passOn());
      throw reason;
    });
  }

  private passOn(): void {
    const next = this.waiting.shift();
    if (next) next.resolve();
    else this.free++;
  }
}
