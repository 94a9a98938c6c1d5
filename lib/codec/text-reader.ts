const MAX_CACHED_LENGTH = 64;
const CACHE_SLOTS = 512;
const cache = new Array<string>(CACHE_SLOTS).fill('');

/**
 * Reads short ASCII text that tends to repeat, such as keys, subjects and content types. Comparing bytes with the
 * last string in the same slot is cheaper than making a new one. Gives `undefined` for any other text.
 */
export function readRepeatingText(buffer: Buffer, start: number, length: number): string | undefined {
  if (length === 0) return '';
  if (length > MAX_CACHED_LENGTH) return undefined;
  const last = start + length - 1;
  const hash = length * 131 + buffer[start] * 31 + buffer[start + (length >> 1)] * 7 + buffer[last];
  const slot = hash & (CACHE_SLOTS - 1);
  const cached = cache[slot];
  if (cached.length === length) {
    let index = 0;
    while (index < length && cached.charCodeAt(index) === buffer[start + index]) index++;
    if (index === length) return cached;
  }
  for (let at = start; at <= last; at++) if (buffer[at] > 0x7f) return undefined;
  return (cache[slot] = buffer.toString('latin1', start, last + 1));
}
