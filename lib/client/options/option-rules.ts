import { quoted } from '../../codec/printable.js';
import { MAX_DELAY } from '../../timing/clock.js';
import { ConfigurationError } from '../errors.js';

/** Checks one option. Returns what it should be if it is wrong. Values are never quoted: one may be a secret. */
export type Rule = (value: unknown, path: string) => string | undefined;
export type Rules<Options> = { [Name in keyof Required<Options>]: Rule };

export const rule =
  (expected: string, test: (value: unknown) => boolean): Rule =>
  (value) =>
    test(value) ? undefined : expected;

export const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

export const anything: Rule = () => undefined;
export const text = rule('a string that is not empty', (value) => typeof value === 'string' && value !== '');
export const flag = rule('true or false', (value) => typeof value === 'boolean');
export const callback = rule('a function', (value) => typeof value === 'function');
export const object = rule('an object', isObject);
export const list = rule('an array', Array.isArray);
export const duration = rule(
  'a number of milliseconds, from 0 to 2147483647, or Infinity',
  (value) => typeof value === 'number' && value >= 0 && (value <= MAX_DELAY || value === Infinity),
);

export const integer = (min: number, max = Number.MAX_SAFE_INTEGER): Rule =>
  rule(
    max === Number.MAX_SAFE_INTEGER ? `a whole number of at least ${min}` : `a whole number from ${min} to ${max}`,
    (value) => Number.isInteger(value) && (value as number) >= min && (value as number) <= max,
  );

export const oneOf = (...choices: unknown[]): Rule =>
  rule(choices.map((choice) => (typeof choice === 'string' ? `'${choice}'` : String(choice))).join(', or '), (value) =>
    choices.includes(value),
  );

export const withMethod = (name: string): Rule =>
  rule(`an object with the method ${name}()`, (value) => isObject(value) && typeof value[name] === 'function');

export const either =
  (...rules: Rule[]): Rule =>
  (value, path) => {
    const expected: string[] = [];
    for (const check of rules) {
      const problem = check(value, path);
      if (problem === undefined) return undefined;
      expected.push(problem);
    }
    return expected.join(', or ');
  };

export const shape =
  (rules: Record<string, Rule>): Rule =>
  (value, path) =>
    isObject(value) ? void checkOptions(value, rules, path) : 'an object';

/** Throws for the first option that is unknown or wrong. `path` names the object that holds them. */
export function checkOptions(options: unknown, rules: Record<string, Rule>, path: string): void {
  if (!isObject(options)) throw new ConfigurationError(`${path} must be an object`);
  for (const [name, value] of Object.entries(options)) {
    if (value === undefined) continue;
    if (!Object.hasOwn(rules, name)) {
      const known = Object.keys(rules);
      const similar = known.find((candidate) => normalized(candidate) === normalized(name));
      const fix = similar ? `Did you mean "${similar}"?` : `The known ones are: ${known.join(', ')}.`;
      throw new ConfigurationError(`${path} has an unknown option ${quoted(name)}. ${fix}`);
    }
    const expected = rules[name](value, `${path}.${name}`);
    if (expected !== undefined) throw new ConfigurationError(`${path}.${name} must be ${expected}`);
  }
}

/** Forgives case, separators, a plural and swapped letters. */
function normalized(name: string): string {
  return [...name.toLowerCase().replace(/[-_]|s$|count$/g, '')].sort().join('');
}

/** Like `{ ...defaults, ...options }`, but an option that is `undefined` gets its default too. */
export function withDefaults<Options extends object, Defaults extends Partial<Options>>(
  options: Options | undefined,
  defaults: Defaults,
): Options & Required<Pick<Options, keyof Defaults & keyof Options>> {
  const given = Object.entries(options ?? {}).filter(([, value]) => value !== undefined);
  return { ...defaults, ...Object.fromEntries(given) } as never;
}
