import { deepStrictEqual } from 'node:assert';

/** Whether `parse` accepts its input. Any error but those of the `allowed` classes goes on, and is a finding. */
export function accepts(allowed, parse) {
  try {
    parse();
    return true;
  } catch (error) {
    if (allowed.some((type) => error instanceof type)) return false;
    throw error;
  }
}

/** Checks that cutting the bytes into pieces changes neither the verdict nor the result, and gives the verdict. */
export function acceptsInPiecesToo(allowed, pieces, read) {
  const results = [];
  const verdicts = [[Buffer.concat(pieces)], pieces].map((input) => accepts(allowed, () => results.push(read(input))));
  deepStrictEqual(verdicts[1], verdicts[0], 'The verdict depends on where the bytes are cut');
  deepStrictEqual(results[1], results[0], 'The result depends on where the bytes are cut');
  return verdicts[0];
}
