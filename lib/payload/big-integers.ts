// JSON allows integers of any size (RFC 8259, 6), and JSON.parse rounds those beyond 2^53 without a word.
import { randomUUID } from 'node:crypto';
import { DecodeError } from '../codec/errors.js';

/** What an integer beyond 2^53 becomes, so that it stays exact. */
export type BigIntegers = 'bigint' | 'string';

/** Is told when a payload held an integer that was rounded. */
export interface RoundingWatch {
  onRounded(): void;
}

/** How large integers are read: exactly, rounded under a watch, or just rounded. */
export type IntegerReading = BigIntegers | RoundingWatch | undefined;

/** 2^53 has this many digits. */
const UNSAFE_DIGITS = 16;
/** Converting digits to a bigint takes more than linear time. */
const MAX_DIGITS = 1000;
const QUOTE = 0x22;
const BACKSLASH = 0x5c;
const MINUS = 0x2d;
const NUMBER = /(-?\d+)([.eE][-+.\deE]*)?/y;
/** A decimal of .NET or Java writes a whole number so. */
const ZERO_FRACTION = /^\.0+$/;

const isDigit = (code: number): boolean => code >= 0x30 && code <= 0x39;
/** White space, a colon, a comma or an opening bracket. */
const precedesValue = (code: number): boolean => code <= 0x20 || code === 0x3a || code === 0x2c || code === 0x5b;
/** Stands in for a bigint while the built-in JSON is at work. No payload can foresee it. */
const createMark = (): string => `bigint-${randomUUID()}:`;

/** Parses JSON, with its large integers as `reading` says. Throws what JSON.parse throws. */
export function parseJson(text: string, reading: IntegerReading): unknown {
  const value: unknown = JSON.parse(text);
  if (reading === undefined || !mayHoldUnsafeInteger(text)) return value;
  const integers = findUnsafeIntegers(text);
  if (typeof reading === 'string') return integers.length > 0 ? parseExactly(text, integers, reading) : value;
  if (integers.some(({ digits }) => isRounded(digits))) reading.onRounded();
  return value;
}

/** JSON in which a bigint is a number with all its digits. `undefined` for what JSON.stringify leaves out. */
export function stringifyExactly(value: unknown, indent?: number): string | undefined {
  let mark: string | undefined;
  const json = JSON.stringify(
    value,
    (_key, each: unknown) => (typeof each === 'bigint' ? `${(mark ??= createMark())}${each}` : each),
    indent,
  ) as string | undefined;
  if (mark === undefined) return json;
  const [start, ...marked] = json!.split(`"${mark}`);
  return start + marked.map((part) => part.replace('"', '')).join('');
}

/** Looks at every sixteenth character, since no run of sixteen digits fits between two of them. */
function mayHoldUnsafeInteger(text: string): boolean {
  const { length } = text;
  for (let probe = UNSAFE_DIGITS - 1; probe < length; probe += UNSAFE_DIGITS) {
    if (!isDigit(text.charCodeAt(probe))) continue;
    let start = probe;
    while (start > 0 && isDigit(text.charCodeAt(start - 1))) start--;
    while (probe < length && isDigit(text.charCodeAt(probe))) probe++;
    const digits = probe - start;
    // Times in microseconds have sixteen digits too, and are safe.
    if (digits < UNSAFE_DIGITS || (digits === UNSAFE_DIGITS && text[start] !== '9')) continue;
    if (start > 0 && text.charCodeAt(start - 1) === MINUS) start--;
    // This passes over fractions, and over ids that are strings.
    if (start === 0 || precedesValue(text.charCodeAt(start - 1))) return true;
  }
  return false;
}

interface Literal {
  start: number;
  end: number;
  digits: string;
}

/** The text must be valid JSON. A number with an exponent is no integer here, whatever its value. */
function findUnsafeIntegers(text: string): Literal[] {
  const found: Literal[] = [];
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at);
    if (code === QUOTE) {
      for (at++; text.charCodeAt(at) !== QUOTE; at++) if (text.charCodeAt(at) === BACKSLASH) at++;
    } else if (code === MINUS || isDigit(code)) {
      NUMBER.lastIndex = at;
      const [number, digits, rest] = NUMBER.exec(text)!;
      const isWhole = rest === undefined || ZERO_FRACTION.test(rest);
      if (isWhole && !Number.isSafeInteger(Number(digits))) found.push({ start: at, end: at + number.length, digits });
      at += number.length - 1;
    }
  }
  return found;
}

/** A large number that JavaScript wrote itself comes back as it was, although its last digits are only zeros. */
function isRounded(digits: string): boolean {
  const number = Number(digits);
  return !Number.isFinite(number) || (String(number) !== digits && BigInt(number) !== BigInt(digits));
}

function parseExactly(text: string, integers: Literal[], form: BigIntegers): unknown {
  const mark = form === 'bigint' ? createMark() : '';
  let quoted = '';
  let done = 0;
  for (const { start, end, digits } of integers) {
    if (mark && digits.length > MAX_DIGITS)
      throw new DecodeError(`The payload has an integer of more than ${MAX_DIGITS} digits. Send it as a string`);
    quoted += `${text.slice(done, start)}"${mark}${digits}"`;
    done = end;
  }
  const root = { value: JSON.parse(quoted + text.slice(done)) as unknown };
  if (mark) restoreBigInts(root, mark);
  return root.value;
}

/** A reviver would be slower, and would overflow the stack on a payload that JSON.parse reads. */
function restoreBigInts(root: object, mark: string): void {
  const holders = [root as Record<string, unknown>];
  for (let holder = holders.pop(); holder; holder = holders.pop()) {
    for (const key of Object.keys(holder)) {
      const value = holder[key];
      if (typeof value === 'object' && value !== null) holders.push(value as Record<string, unknown>);
      else if (typeof value === 'string' && value.startsWith(mark)) holder[key] = BigInt(value.slice(mark.length));
    }
  }
}
