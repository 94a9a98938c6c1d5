import { backoff } from '../../client/internal.js';
import { now } from '../../timing/clock.js';
import { ReturnNotes } from './returning-messages.js';

const FIRST_DELAY = 40;
const LONGEST_DELAY = 5000;
const FORGET_AFTER = 30_000;

/** Slows a message that keeps being given back. A broker returns it at once, which would otherwise be a hot loop. */
export class ReturnPacer {
  private readonly returns = new ReturnNotes<{ count: number; at: number }>();

  /** How often the message has been given back of late. */
  countFor(identity: string, time = now()): number {
    const earlier = this.returns.get(identity);
    return earlier && time - earlier.at < FORGET_AFTER ? earlier.count : 0;
  }

  delayFor(identity: string, time = now()): number {
    const count = this.countFor(identity, time) + 1;
    this.returns.set(identity, { count, at: time });
    return backoff(count, FIRST_DELAY, LONGEST_DELAY);
  }
}
