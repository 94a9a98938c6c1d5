const CONTROL_CHARACTERS = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;

/** Makes a peer's text safe for one log line: control characters are escaped and the length is bounded. */
export function printable(text: string, maxLength = 1000): string {
  const shown = text.length > maxLength ? `${text.slice(0, maxLength)}\u2026` : text;
  return shown.replace(CONTROL_CHARACTERS, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** A name in quotes, for an error message. */
export function quoted(text: string): string {
  return `"${printable(text, 200)}"`;
}

/** JSON for a log line or a key, in which a bigint is its digits as a string. */
export function jsonWithBigIntegers(value: unknown): string {
  return JSON.stringify(value, (_key, each: unknown) => (typeof each === 'bigint' ? String(each) : each));
}

/** Reads what may throw when it is read, such as a broken message or a getter of something thrown, or gives `undefined`. */
export function tryReading<Value>(read: () => Value): Value | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

/** One line that describes anything thrown. It never throws. */
export function reasonOf(error: unknown): string {
  const reason = tryReading(() => {
    if (typeof error !== 'object' || error === null) return String(error);
    const { message, code } = error as { message?: unknown; code?: unknown };
    return [message, code].find((text): text is string => typeof text === 'string' && text !== '');
  });
  return printable(reason ?? 'an error without a message');
}
