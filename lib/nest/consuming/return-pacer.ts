import { backoff } from '../../client/internal.js';
import { idText, type MessageId } from '../../codec/message.js';

const FIRST_DELAY = 40;
const LONGEST_DELAY = 5000;
const FORGET_AFTER = 30_000;
const MAX_REMEMBERED = 10_000;
const MAX_KEY_LENGTH = 128;

/** Slows a message that keeps being given back. A broker returns it at once, which would otherwise be a hot loop. */
export class ReturnPacer {
  private readonly returns = new Map<string, { count: number; at: number }>();

  /** Messages without an id cannot be told apart, and are paced together. */
  delayFor(id: MessageId | undefined): number {
    const key = idText(id).slice(-MAX_KEY_LENGTH);
    const now = performance.now();
    const earlier = this.returns.get(key);
    const count = earlier && now - earlier.at < FORGET_AFTER ? earlier.count + 1 : 1;
    if (this.returns.size >= MAX_REMEMBERED) this.returns.clear();
    this.returns.set(key, { count, at: now });
    return backoff(count, FIRST_DELAY, LONGEST_DELAY);
  }
}
