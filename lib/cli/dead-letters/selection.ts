import { printable } from '../../codec/printable.js';
import { wholeNumber } from '../arguments.js';
import type { Values } from '../command.js';
import { usageError } from '../exit-codes.js';
import type { Summary } from './dead-letter.js';

export const FILTER_OPTIONS = {
  id: { value: 'ID', multiple: true, help: 'Only those with this id. May be repeated' },
  reason: {
    value: 'TEXT',
    once: true,
    help: 'Only those whose reason or description has this text, in any letter case',
  },
  pattern: { value: 'PATTERN', once: true, help: 'Only those with this pattern' },
  limit: { value: 'N', help: 'Only the first N of those' },
} as const;

/** Chooses dead letters by the filters of the command line, and counts them. */
export class Selection {
  chosen = 0;
  /** The ids that were asked for and have not come yet. */
  readonly missingIds: Set<string>;
  private readonly ids: ReadonlySet<string>;
  private readonly limit: number;

  /** An empty filter is refused: it is what a script gives when its variable is unset, and it would match all. */
  constructor(private readonly filters: Values<typeof FILTER_OPTIONS>) {
    const { id = [], reason, pattern, limit } = filters;
    if ([...id, reason, pattern].includes('')) throw usageError('--id, --reason and --pattern may not be empty.');
    this.ids = new Set(id);
    this.missingIds = new Set(id);
    this.limit = wholeNumber('limit', limit) ?? Infinity;
  }

  get hasFilter(): boolean {
    return this.namesMessages || this.filters.reason !== undefined;
  }

  /** Whether the filters say which messages are meant, whatever queue they came from. */
  get namesMessages(): boolean {
    return this.ids.size > 0 || this.filters.pattern !== undefined;
  }

  get room(): number {
    return this.limit - this.chosen;
  }

  /** Text matches as it is and as a list prints it, so that it can be copied from there. */
  matches({ id, reason, description, pattern }: Summary): boolean {
    const spellingsOf = (text: string): string[] => [text, printable(text, Infinity)];
    const { pattern: wantedPattern, reason: wantedReason } = this.filters;
    if (this.ids.size > 0) {
      const named = spellingsOf(id).filter((spelling) => this.ids.has(spelling));
      if (named.length === 0) return false;
      for (const spelling of named) this.missingIds.delete(spelling);
    }
    if (wantedPattern !== undefined && !spellingsOf(pattern ?? '').includes(wantedPattern)) return false;
    const whole = description === null ? reason : `${reason}: ${description}`;
    return (
      wantedReason === undefined ||
      spellingsOf(whole).some((text) => text.toLowerCase().includes(wantedReason.toLowerCase()))
    );
  }
}
