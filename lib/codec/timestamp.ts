import { brand } from './brand.js';

const DATE_LIMIT = 8_640_000_000_000_000n;

/** A timestamp beyond what a Date can hold, such as the "never" of Java peers. It shows the nearest Date. */
export class DistantDate extends Date {
  constructor(readonly milliseconds: bigint) {
    super(Number(milliseconds < 0n ? -DATE_LIMIT : DATE_LIMIT));
  }
}
brand(DistantDate, 'DistantDate');

export function dateOf(milliseconds: bigint): Date {
  const fits = milliseconds >= -DATE_LIMIT && milliseconds <= DATE_LIMIT;
  return fits ? new Date(Number(milliseconds)) : new DistantDate(milliseconds);
}

export function millisecondsOf(date: Date): bigint {
  return date instanceof DistantDate ? date.milliseconds : BigInt(date.getTime());
}
