#!/usr/bin/env node
import { reasonOf } from '../codec/printable.js';
import { isNamedIn, readArguments } from './arguments.js';
import type { Command } from './command.js';
import { COMMANDS } from './commands/index.js';
import { ExitCode, exitCodeOf } from './exit-codes.js';
import { helpOf, overviewOf, PROGRAM, usageOf } from './help.js';
import { note, print, surviveClosedPipes } from './output.js';

async function run(command: Command, args: string[]): Promise<void> {
  try {
    const input = readArguments(command, args);
    if (input) await command.run(input.values, input.operands);
    else print(helpOf(command));
  } catch (error) {
    const exitCode = exitCodeOf(error);
    note(reasonOf(error));
    if (exitCode === ExitCode.usage) note(`\n${usageOf(command)}\nSee ${PROGRAM} ${command.name} --help.`);
    process.exitCode = command.failureCode ?? exitCode;
  }
}

function listCommands(args: string[]): void {
  const group = COMMANDS.filter(({ name }) => name.startsWith(`${args[0]} `));
  const overview = overviewOf(group.length > 0 ? group : COMMANDS);
  if (args.includes('--help') || args.includes('-h')) return print(overview);
  note(`Name one of these commands.\n\n${overview}`);
  process.exitCode = ExitCode.usage;
}

surviveClosedPipes();
const args = process.argv.slice(2);
const command = COMMANDS.find((one) => isNamedIn(one, args));
if (command) void run(command, args);
else listCommands(args);
