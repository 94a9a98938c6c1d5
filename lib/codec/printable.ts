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

/** One line that describes anything thrown. */
export function reasonOf(error: unknown): string {
  if (typeof error !== 'object' || error === null) return printable(String(error));
  const { message, code } = error as { message?: unknown; code?: unknown };
  if (typeof message === 'string' && message !== '') return printable(message);
  return typeof code === 'string' ? printable(code) : 'an error without a message';
}
