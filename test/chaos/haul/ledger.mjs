// What was sent, what is done and what went wrong. Its memory is taken once, so that it does not hide a leak.
import { setTimeout as sleep } from 'node:timers/promises';
import { MIX, patternOf } from './patterns.mjs';

/** A pattern may stand still this long without a word from any process. Every timeout of the run is shorter. */
const LONGEST_SILENCE = 20_000;
export const GIVE_UP_AFTER = 120_000;

export class Ledger {
  sent = 0;
  done = 0;
  duplicates = 0;
  /** The first thing that broke a promise. */
  violation;
  #lastReport = 0;
  #patterns = Object.fromEntries(MIX.map((name) => [name, { open: 0, moves: 0, seenMoves: 0, movedAt: 0 }]));
  #lastMove = performance.now();

  constructor(total) {
    this.isDone = new Uint8Array(total);
    setInterval(() => this.#lookForStalls(), 500).unref();
  }

  nextNumber() {
    const pattern = this.#patterns[patternOf(this.sent)];
    if (pattern.open++ === 0) pattern.moves++;
    return this.sent++;
  }

  markDone(n) {
    if (n >= this.sent) return this.fail(`Message ${n} was handled, and never sent`);
    if (this.isDone[n]) return void this.duplicates++;
    this.isDone[n] = 1;
    this.done++;
    const pattern = this.#patterns[patternOf(n)];
    pattern.open--;
    pattern.moves++;
  }

  /** A caller or an error hook was told of trouble. */
  noteReport() {
    this.#lastReport = performance.now();
  }

  fail(violation) {
    this.violation ??= violation;
  }

  /** Waits for a condition, and throws as soon as a promise is broken or nothing moves any more. */
  async until(condition, what, limit) {
    const start = performance.now();
    while (!this.violation && !condition()) {
      const since = limit ? start : Math.max(start, this.#lastMove);
      if (performance.now() - since > (limit ?? GIVE_UP_AFTER)) this.fail(`Gave up waiting for ${what}`);
      await sleep(5);
    }
    if (!this.violation) return;
    const open = Object.entries(this.#patterns).map(([name, pattern]) => `${pattern.open} of ${name}`);
    throw new Error(`${this.violation}. Not done: ${open.join(', ')}; the first is ${this.isDone.indexOf(0)}`);
  }

  #lookForStalls() {
    const now = performance.now();
    for (const [name, pattern] of Object.entries(this.#patterns)) {
      if (pattern.moves !== pattern.seenMoves) this.#lastMove = pattern.movedAt = now;
      pattern.seenMoves = pattern.moves;
      if (pattern.open > 0 && now - Math.max(pattern.movedAt, this.#lastReport) > LONGEST_SILENCE)
        this.fail(`${name} has lost a message or stalled, and nothing was reported for ${LONGEST_SILENCE} ms`);
    }
  }
}
