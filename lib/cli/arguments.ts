import { parseArgs, type ParseArgsConfig } from 'node:util';
import { reasonOf } from '../codec/printable.js';
import type { Command, Options, Values } from './command.js';
import { usageError } from './exit-codes.js';
import { withoutSecrets } from './output.js';

function configOf({ options }: Command, args: string[]): ParseArgsConfig {
  const entries = Object.entries(options).map(
    ([name, { value, multiple = false }]) => [name, { type: value ? 'string' : 'boolean', multiple }] as const,
  );
  return {
    args,
    allowPositionals: true,
    options: { ...Object.fromEntries(entries), help: { type: 'boolean', short: 'h' } },
  };
}

/** Options may stand before the command's name, and only the command knows which of them take a value. */
export function isNamedIn(command: Command, args: string[]): boolean {
  const { positionals } = parseArgs({ ...configOf(command, args), strict: false });
  return command.name.split(' ').every((word, index) => positionals[index] === word);
}

/** Gives `undefined` if the arguments ask for help. Throws a CommandError if they do not suit the command. */
export function readArguments(
  command: Command,
  args: string[],
): { values: Values<Options>; operands: string[] } | undefined {
  let parsed: ReturnType<typeof parseArgs>;
  try {
    parsed = parseArgs({ ...configOf(command, args), tokens: true });
  } catch (error) {
    throw usageError(reasonOf(error).replaceAll('\\u000a', ' '));
  }
  if (parsed.values.help) return undefined;
  // Otherwise the last would count, and a drop would not remove what its user thinks.
  const given = parsed.tokens!.flatMap((token) => (token.kind === 'option' ? token.name : []));
  const repeated = given.find((name, index) => given.indexOf(name) < index && command.options[name].once);
  if (repeated) throw usageError(`--${repeated} may be given only once.`);
  const operands = parsed.positionals.slice(command.name.split(' ').length);
  const missing = command.operands.slice(operands.length).find((name) => !name.startsWith('['));
  if (missing || operands[0] === '') throw usageError(`${missing ?? command.operands[0]} is missing.`);
  // The argument is not quoted, as it may be a URL with a password.
  if (operands.length > command.operands.length) throw usageError('There are too many arguments.');
  if (operands.some((operand, index) => command.operands[index] !== '[JSON]' && withoutSecrets(operand) !== operand)) {
    throw usageError("An argument looks like a broker's URL. That goes after --url, or in AMQP_URL.");
  }
  return { values: parsed.values as Values<Options>, operands };
}

/** The value of an option that counts something. Throws a CommandError if it is no such number. */
export function wholeNumber(option: string, text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  if (!/^[1-9]\d{0,8}$/.test(text)) throw usageError(`--${option} takes a whole number from 1 to 999999999.`);
  return Number(text);
}
