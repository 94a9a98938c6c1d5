import { once } from 'node:events';
import { printable } from '../codec/printable.js';
import { ignore } from '../timing/waiting.js';

const URL_LOGIN = /(?<=[a-z]:\/\/)\S*@/gi;
const SHARED_KEY = /(?<=SharedAccess(Key|Signature)\s*=)[^;\s]+/gi;

let hasReader = true;

/** Lets a command end in good order when its reader has left, as `head` does. */
export function surviveClosedPipes(): void {
  process.stdout.on('error', (error: NodeJS.ErrnoException) => {
    if (hasReader && error.code !== 'EPIPE') {
      note(`The output cannot be written: ${error.message}`);
      process.exitCode = 1;
    }
    hasReader = false;
  });
  process.stderr.on('error', ignore);
}

export const isOutputRead = (): boolean => hasReader;

/** Everything that is printed passes here. A peer's text goes through `printable` first, so that it stays on its line. */
const withoutControls = (text: string): string => text.replace(/[^\n]+/g, (line) => printable(line, Infinity));

/** Writes a result to standard output. JSON stays valid, as what is escaped can only stand in its strings. */
export function print(text: string, end = '\n'): void {
  if (hasReader) process.stdout.write(withoutControls(text) + end);
}

let drained: Promise<void> | undefined;

/** While the reader lags behind: a promise of when it has caught up. */
export function outputDrained(): Promise<void> | undefined {
  if (!hasReader || !process.stdout.writableNeedDrain) return undefined;
  return (drained ??= once(process.stdout, 'drain')
    .then(ignore, ignore)
    .finally(() => (drained = undefined)));
}

/** An error may repeat an argument, and that may be a URL in the wrong place. */
export const withoutSecrets = (text: string): string => text.replace(URL_LOGIN, '***@').replace(SHARED_KEY, '***');

/** Writes progress, a warning or an error to standard error. */
export function note(text: string): void {
  process.stderr.write(`${withoutControls(withoutSecrets(text))}\n`);
}

export const counted = (count: number, noun: string): string =>
  `${count.toLocaleString('en-US')} ${noun}${count === 1 ? '' : 's'}`;
