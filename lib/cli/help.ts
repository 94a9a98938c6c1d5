import type { Command } from './command.js';

export const PROGRAM = 'nestjs-amqp10';

const synopsis = ({ name, operands }: Command): string => [name, ...operands].join(' ');

function columns(rows: [string, string][]): string {
  const width = Math.max(...rows.map(([left]) => left.length));
  return rows.map(([left, right]) => `  ${left.padEnd(width)}  ${right}`).join('\n');
}

export const usageOf = (command: Command): string => `Usage: ${PROGRAM} ${synopsis(command)} [options]`;

export function helpOf(command: Command): string {
  const options = Object.entries(command.options).map(([name, { value, help }]): [string, string] => [
    value ? `--${name} ${value}` : `--${name}`,
    help,
  ]);
  const description = [command.summary, command.details ?? []].flat().join('\n');
  return `${usageOf(command)}\n\n${description}\n\n${columns([...options, ['--help, -h', 'Prints this help']])}`;
}

export function overviewOf(commands: readonly Command[]): string {
  const list = columns(commands.map((command) => [synopsis(command), command.summary]));
  return `Usage: ${PROGRAM} COMMAND [options]\n\n${list}\n\nEach command has --help.`;
}
