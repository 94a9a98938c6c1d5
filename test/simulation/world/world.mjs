import { AsyncResource } from 'node:async_hooks';
import { clock } from './clock.mjs';
import { Random } from './random.mjs';

const noContext = new AsyncResource('Simulation');

/** What the parts of one run share: its plan, its time, and the journal that the model will judge. */
export class World {
  /** Plain records of all that happened, each with its `kind`, its `step` and its `time`. */
  journal = [];
  /** How many things the simulation itself has yet to do. */
  pending = 0;
  /** Until then, every handler that has a breaker throws. */
  databaseIsBackAt = 0;
  #startedAt = clock.now;
  #numbers = new Map();
  #triggers = [];

  constructor(plan, tally) {
    this.plan = plan;
    this.random = new Random(plan.seed).fork('run');
    /** Counts that something has really happened. */
    this.tally = tally;
  }

  get time() {
    return clock.now - this.#startedAt;
  }

  note(kind, fields) {
    this.journal.push({ kind, step: this.journal.length, time: this.time, ...fields });
    while (this.#triggers[0]?.step <= this.journal.length) this.#triggers.shift().fire();
  }

  /** The next of `d1`, `d2` and so on. */
  name(prefix) {
    this.#numbers.set(prefix, (this.#numbers.get(prefix) ?? 0) + 1);
    return prefix + this.#numbers.get(prefix);
  }

  /** A timer that the run waits for. */
  after(delay, action) {
    this.pending++;
    clock.after(delay, () => {
      this.pending--;
      action();
    });
  }

  sleep(duration) {
    return new Promise((resolve) => this.after(duration, resolve));
  }

  /** Acts once the journal has grown by so many steps, or after `latest` if it does not. */
  afterSteps(steps, latest, action) {
    let hasFired = false;
    const fire = () => {
      if (!hasFired) noContext.runInAsyncScope(() => this.after(0, action));
      hasFired = true;
    };
    this.#triggers.push({ step: this.journal.length + steps, fire });
    this.#triggers.sort((one, other) => one.step - other.step);
    this.after(latest, fire);
  }

  /** Notes a promise of the product, and how it ends. The result never rejects. */
  watch(what, promise, within) {
    const name = this.name('promise');
    this.note('promised', { promise: name, what, within });
    return promise.then(
      () => this.note('kept', { promise: name, what }),
      (error) => this.note('kept', { promise: name, what, error: nameOf(error) }),
    );
  }
}

/** Names whatever was thrown, even a value that resists being looked at. */
export function nameOf(error) {
  try {
    return String(error?.name ?? error?.message ?? typeof error);
  } catch {
    return 'unreadable';
  }
}
