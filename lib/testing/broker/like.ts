const ANY_RUN = Symbol('%');
const ANY_ONE = Symbol('_');
type Part = string | typeof ANY_RUN | typeof ANY_ONE;

/** The test of a selector's LIKE. As a regular expression, each further `%` would multiply the time that it takes. */
export function likeMatcher(pattern: string, escape: string | undefined): (text: string) => boolean {
  const parts: Part[] = [];
  let isEscaped = false;
  for (const char of pattern) {
    if (isEscaped) parts.push(char);
    else if (char !== escape) parts.push(char === '%' ? ANY_RUN : char === '_' ? ANY_ONE : char);
    isEscaped = !isEscaped && char === escape;
  }
  return (text) => matches(parts, [...text]);
}

/** After a mismatch only the latest `%` need take one more character: the earlier ones could do no better. */
function matches(parts: readonly Part[], chars: readonly string[]): boolean {
  let afterRun = -1;
  let runEnd = 0;
  let part = 0;
  for (let at = 0; at < chars.length;) {
    if (parts[part] === ANY_RUN) [afterRun, runEnd] = [++part, at];
    else if (parts[part] === ANY_ONE || parts[part] === chars[at]) [part, at] = [part + 1, at + 1];
    else if (afterRun >= 0) [part, at] = [afterRun, ++runEnd];
    else return false;
  }
  return parts.slice(part).every((rest) => rest === ANY_RUN);
}
