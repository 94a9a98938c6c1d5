import { strictEqual } from 'node:assert';
import { AmqpError } from '../../../lib/codec/errors.js';
import { parseSelector } from '../../../lib/testing/broker/selector.js';
import { accepts } from '../checks.mjs';
import { mutateText } from '../mutations.mjs';

const ATOMS = [
  'n',
  'big',
  'text',
  'flag',
  'missing',
  '__proto__',
  'JMSType',
  'JMSPriority',
  'TRUE',
  '0',
  '-1.5e3',
  "'it''s'",
];
const OPERATORS = ['=', '<>', '<', '>=', '+', '-', '*', '/', 'AND', 'OR'];
const TOKENS = [...OPERATORS, ..."()',%_", ' NOT ', ' LIKE ', ' IN ', ' ESCAPE ', ' IS NULL'];
const MESSAGES = [
  {},
  { subject: 'a', applicationProperties: { n: 3, big: 2n ** 63n, text: 'a'.repeat(200), flag: true } },
];

function likeTest(dice) {
  const pattern = dice
    .some(dice.pick([3, 30]), () => dice.pick(['%', '%a', 'a', '_', '!%', '.', '\u{1f4e6}']))
    .join('');
  return `${dice.pick(['', 'NOT '])}LIKE '${pattern}'${dice.pick(['', " ESCAPE '!'", " ESCAPE ''"])}`;
}

function expression(dice, depth) {
  if (depth === 0 || dice.oneIn(5)) return dice.pick(ATOMS);
  const inner = () => expression(dice, depth - 1);
  const wrap = dice.pick([
    (left) => `(${left})`,
    (left) => `(NOT ${left})`,
    (left) => `(${left} ${dice.pick(OPERATORS)} ${inner()})`,
    (left) => `(${left} IS ${dice.pick(['', 'NOT '])}NULL)`,
    (left) => `(${left} BETWEEN ${dice.pick(ATOMS)} AND ${dice.pick(ATOMS)})`,
    (left) => `(${left} IN (${[dice.pick(ATOMS), ...dice.some(3, () => dice.pick(ATOMS))]}))`,
    (left) => `(${dice.oneIn(2) ? 'text' : left} ${likeTest(dice)})`,
  ]);
  let text = inner();
  for (let times = depth === 1 && dice.oneIn(200) ? dice.pick([40, 2000]) : 1; times > 0; times--) text = wrap(text);
  return text;
}

export function generate(dice) {
  return mutateText(dice, expression(dice, 3), TOKENS);
}

export function check(text) {
  let selector;
  if (!accepts([AmqpError], () => (selector = parseSelector(text)))) return false;
  for (const message of MESSAGES) strictEqual(typeof selector(message), 'boolean');
  return true;
}
