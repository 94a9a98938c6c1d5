// A fake event loop. Unlike the timers of fake-timer libraries, these carry async context as Node's own do.
import { AsyncResource } from 'node:async_hooks';
import { syncBuiltinESMExports } from 'node:module';
import timers from 'node:timers';

const realSetImmediate = setImmediate;
const EPOCH = Date.UTC(2030, 0, 1);
/** Node empties the promise and tick queues between immediates, so one turn of the real loop serves many tasks. */
const TASKS_PER_REAL_TURN = 64;

class Timer {
  isReferenced = true;
  resource = new AsyncResource('FakeTimer');

  constructor(clock, callback, args, delay, repeats) {
    Object.assign(this, { clock, callback, args, delay, repeats });
  }

  ref() {
    this.isReferenced = true;
    return this;
  }

  unref() {
    this.isReferenced = false;
    return this;
  }

  hasRef() {
    return this.isReferenced;
  }

  refresh() {
    return this.isCleared ? this : this.clock.arm(this);
  }
}

class Clock {
  /** It never goes back, not even between runs, as the product may remember a time. */
  now = 0;
  /** Those that are set, the soonest first. */
  timers = [];
  #immediates = [];
  /** What is left of the present phase of the loop. */
  #phase = [];
  #isTimerPhase = false;

  /** Replaces the timers and the time, in the globals and in Node's modules. Call it before importing the product. */
  install() {
    const start = (repeats) => {
      return (callback, delay, ...args) => this.arm(new Timer(this, callback, args, Math.max(1, delay | 0), repeats));
    };
    const clear = (timer) => this.clear(timer);
    const fakes = {
      setTimeout: start(false),
      setInterval: start(true),
      setImmediate: (callback, ...args) => {
        const immediate = new Timer(this, callback, args);
        this.#immediates.push(immediate);
        return immediate;
      },
      clearTimeout: clear,
      clearInterval: clear,
      clearImmediate: clear,
    };
    Object.assign(globalThis, fakes);
    Object.assign(timers, fakes);
    syncBuiltinESMExports();
    performance.now = () => this.now;
    globalThis.Date = new Proxy(Date, {
      construct: (RealDate, args) => new RealDate(...(args.length > 0 ? args : [Date.now()])),
    });
    Date.now = () => EPOCH + this.now;
  }

  /** A timer of the simulation's own. Its delay may be 0, and it is never taken for one that the product left. */
  after(delay, callback) {
    return this.arm(Object.assign(new Timer(this, callback, [], delay, false), { isOurs: true }));
  }

  arm(timer) {
    this.#disarm(timer);
    timer.dueAt = this.now + timer.delay;
    this.timers.splice(this.timers.findLastIndex(({ dueAt }) => dueAt <= timer.dueAt) + 1, 0, timer);
    return timer;
  }

  clear(timer) {
    if (!(timer instanceof Timer)) return;
    timer.isCleared = true;
    this.#disarm(timer);
  }

  /** Lets time pass while nothing else can run, as synchronous work does. */
  block(duration) {
    this.now += duration;
  }

  /** Runs tasks until `isDone()`. Resolves to false if there are more than `limit`, or none is left. */
  run(isDone, limit, onThrow) {
    return new Promise((resolve) => {
      let isOver = false;
      const step = (isLastOfTurn) => {
        if (isOver) return;
        const task = isDone() || limit-- === 0 ? undefined : this.#nextTask();
        isOver = !task;
        if (isOver) return resolve(isDone());
        if (isLastOfTurn) turn();
        try {
          task.resource.runInAsyncScope(task.callback, task, ...task.args);
        } catch (error) {
          onThrow(error);
        }
      };
      const turn = () => {
        for (let left = TASKS_PER_REAL_TURN; left > 0; left--) realSetImmediate(step, left === 1);
      };
      turn();
    });
  }

  /** Forgets all that is pending. */
  reset() {
    this.timers = [];
    this.#immediates = [];
    this.#phase = [];
    this.#isTimerPhase = false;
  }

  #disarm(timer) {
    const index = timer.dueAt === undefined ? -1 : this.timers.indexOf(timer);
    if (index >= 0) this.timers.splice(index, 1);
    timer.dueAt = undefined;
  }

  /** The timers that were due when their phase began take turns with the immediates that were waiting then. */
  #nextTask() {
    for (;;) {
      const task = this.#phase.shift();
      if (!task) {
        if (this.timers.length + this.#immediates.length === 0) return undefined;
        this.#beginPhase();
      } else if (!task.isCleared && !(task.dueAt > this.now)) {
        if (task.repeats) this.arm(task);
        else this.#disarm(task);
        return task;
      }
    }
  }

  #beginPhase() {
    this.#isTimerPhase = !this.#isTimerPhase;
    if (!this.#isTimerPhase) return void (this.#phase = this.#immediates.splice(0));
    if (this.#immediates.length === 0) this.now = Math.max(this.now, this.timers[0].dueAt);
    this.#phase = this.timers.filter(({ dueAt }) => dueAt <= this.now);
  }
}

export const clock = new Clock();
