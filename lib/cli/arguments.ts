import { parseArgs, type ParseArgsConfig } from 'node:util';
import { reasonOf } from '../codec/printable.js';
import type { Command, Options, Values } from './command.js';
import { usageError } from './exit-codes.js';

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
    parsed = parseArgs(configOf(command, args));
  } catch (error) {
    throw usageError(reasonOf(error).replaceAll('\\u000a', ' '));
  }
  if (parsed.values.help) return undefined;
  const operands = parsed.positionals.slice(command.name.split(' ').length);
  const missing = command.operands.slice(operands.length).find((name) => !name.startsWith('['));
  if (missing) throw usageError(`${missing} is missing.`);
  // The argument is not quoted, as it may be a URL with a password.
  if (operands.length > command.operands.length) throw usageError('There are too many arguments.');
  return { values: parsed.values as Values<Options>, operands };
}
