import { printable } from '../../codec/printable.js';
import type { Summary } from './dead-letter.js';

/** Texts may differ with every message, as "order 17 is unknown" does, so only this many are told apart. */
const MAX_REASONS = 100;
const MAX_DESCRIPTIONS = 100;
const MAX_LENGTH = 300;
const SHOWN_DESCRIPTIONS = 5;
const OTHER = '(other)';

class Counter {
  count = 0;
  readonly parts = new Map<string, Counter>();

  /** Counts one under a text. A slice of a string would keep the whole alive, so the key is a copy. */
  add(text: string, most: number): Counter {
    const short = text.slice(0, MAX_LENGTH);
    const key = this.parts.has(short) || this.parts.size < most ? short : OTHER;
    if (!this.parts.has(key)) this.parts.set(structuredClone(key), new Counter());
    const part = this.parts.get(key)!;
    part.count++;
    return part;
  }

  get mostFirst(): [string, Counter][] {
    return [...this.parts].sort(([, one], [, other]) => other.count - one.count);
  }
}

/** Counts dead letters by reason, and within a reason by description, since all that a handler throws has one reason. */
export class Tally {
  total = 0;
  private readonly reasons = new Counter();

  add({ reason, description }: Summary): void {
    this.total++;
    const counter = this.reasons.add(reason, MAX_REASONS);
    if (description !== null) counter.add(description, MAX_DESCRIPTIONS);
  }

  toJSON(): Record<string, number> {
    return Object.fromEntries(this.reasons.mostFirst.map(([reason, { count }]) => [reason, count]));
  }

  toLines(): string[] {
    const line = (count: number, text: string): string => `${String(count).padStart(7)}  ${printable(text)}`;
    return this.reasons.mostFirst.flatMap(([reason, counter]) => {
      const shown = counter.mostFirst.filter(([text]) => text !== OTHER).slice(0, SHOWN_DESCRIPTIONS);
      const rest = shown.reduce((left, [, { count }]) => left - count, counter.count);
      const details = shown.map(([description, { count }]) => `  ${line(count, description)}`);
      if (shown.length > 0 && rest > 0) details.push(`  ${line(rest, OTHER)}`);
      return [line(counter.count, reason), ...details];
    });
  }
}
