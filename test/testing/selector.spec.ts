import { expect, test } from '@jest/globals';
import { likeMatcher } from '../../lib/testing/broker/like.js';
import { parseSelector } from '../../lib/testing/broker/selector.js';
import { fc } from '../support/property.js';

test.each([
  ['parentheses', `${'('.repeat(101)}a${')'.repeat(101)}`],
  ['negations', `${'NOT '.repeat(101)}a`],
])('%s beyond 100 levels are refused', (_, text) => {
  expect(() => parseSelector(text)).toThrow('nests deeper than 100 levels');
});

test.each(['IN (FALSE, TRUE)', 'BETWEEN FALSE AND TRUE'])('nested uses of %s read their operand once', (operation) => {
  let reads = 0;
  const applicationProperties = Object.defineProperty({}, 'flag', { get: () => ++reads > 0 });
  const selector = parseSelector(`${'('.repeat(10)}flag${` ${operation})`.repeat(10)}`);
  expect([selector({ applicationProperties }), reads]).toEqual([true, 1]);
});

test('a LIKE with many wildcards comes to an end', () => {
  expect(parseSelector(`JMSType LIKE '${'%a'.repeat(50)}b'`)({ subject: 'a'.repeat(200) })).toBe(false);
});

test('LIKE agrees with a regular expression', () => {
  const sources = { '%': '.*', _: '.', '!%': '%', '!!': '!', a: 'a', '\u{1f4e6}': '\u{1f4e6}' };
  const patterns = fc.array(fc.constantFrom(...Object.entries(sources)), { maxLength: 5 });
  const texts = fc.string({ unit: fc.constantFrom(...'aa%!\u{1f4e6}'), maxLength: 6 });
  fc.assert(
    fc.property(patterns, texts, (parts, text) => {
      const expected = new RegExp(`^${parts.map(([, source]) => source).join('')}$`, 'u').test(text);
      expect(likeMatcher(parts.map(([like]) => like).join(''), '!')(text)).toBe(expected);
    }),
    { numRuns: 2000 },
  );
});
