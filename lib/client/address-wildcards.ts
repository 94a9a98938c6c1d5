export function hasWildcards(pattern: string): boolean {
  return pattern.split('.').some((word) => word === '*' || word === '#');
}

/** Matches dotted words, where `*` stands for one word and `#` for any number, without backtracking. */
export function matchesTopic(pattern: string, topic: string): boolean {
  const words = topic.split('.');
  // reached[n] says whether the pattern so far can account for exactly the first n words.
  let reached = [true, ...words.map(() => false)];
  for (const part of pattern.split('.')) {
    const before = reached;
    const first = before.indexOf(true);
    if (first < 0) return false;
    reached = before.map((_, n) =>
      part === '#' ? n >= first : n > 0 && before[n - 1] && (part === '*' || part === words[n - 1]),
    );
  }
  return reached[words.length];
}
