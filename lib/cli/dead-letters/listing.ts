import { describeAddress } from '../../client/internal.js';
import { printable } from '../../codec/printable.js';
import { counted, print } from '../output.js';
import type { DeadLetterQueue, Pass } from './dead-letter-queue.js';
import type { Summary } from './dead-letter.js';
import { Tally } from './tally.js';

/** Rows are printed as they come, so the widths are fixed, and a longer text pushes the rest of its row along. */
const row = (id: string, age: string, pattern: string, reason: string): string =>
  `${id.padEnd(36)}  ${age.padStart(4)}  ${pattern.padEnd(24)}  ${reason}`;

const UNITS = Object.entries({ d: 86_400_000, h: 3_600_000, m: 60_000 });

function ageOf(time: Date | null): string {
  if (!time) return '-';
  const age = Math.max(0, Date.now() - time.getTime());
  const [unit, length] = UNITS.find(([, one]) => age >= 2 * one) ?? ['s', 1000];
  return `${Math.floor(age / length)}${unit}`;
}

function rowOf({ id, time, pattern, reason, description }: Summary): string {
  const why = description === null ? reason : `${reason}: ${description}`;
  return row(printable(id), ageOf(time), printable(pattern ?? '-', 200), printable(why, 200));
}

/** A pass that prints each chosen dead letter as it comes, and then the counts. `verdict` ends the last line. */
export function listing(queue: DeadLetterQueue, asJson: boolean | undefined, verdict = ''): Pass {
  return asJson ? jsonListing() : tableListing(`in ${describeAddress(queue.address)}${verdict}`);
}

function tableListing(place: string): Pass {
  const tally = new Tally();
  return {
    onlyLooks: true,
    onChosen({ summary }) {
      if (tally.total === 0) print(row('ID', 'AGE', 'PATTERN', 'REASON'));
      tally.add(summary);
      print(rowOf(summary));
    },
    onEnd(isComplete) {
      if (tally.total > 0) print(['', '  COUNT  REASON', ...tally.toLines(), ''].join('\n'));
      print(`${isComplete === false ? 'At least ' : ''}${counted(tally.total, 'dead letter')} ${place}.`);
    },
  };
}

/** One document, with a line for each dead letter. */
function jsonListing(): Pass {
  const tally = new Tally();
  const start = '{"messages":[';
  return {
    onlyLooks: true,
    onChosen({ summary }) {
      print(`${tally.total === 0 ? start : ','}\n${JSON.stringify(summary)}`, '');
      tally.add(summary);
    },
    onEnd(complete) {
      const rest = JSON.stringify({ total: tally.total, reasons: tally, complete }).slice(1);
      print(`${tally.total === 0 ? start : '\n'}],${rest}`);
    },
  };
}
