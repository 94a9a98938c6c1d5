import { AmqpError, ConfigurationError, TimeoutError, UnsupportedError } from '../client/index.js';

/** What a script can tell from the end of a command. docs/operations.md lists them, so none may change. */
export const ExitCode = {
  done: 0,
  failed: 1,
  usage: 2,
  unreachable: 3,
  notFound: 4,
  refused: 5,
  errorReply: 6,
  timedOut: 7,
  incomplete: 8,
} as const;

/** A failure whose exit code the command chose. Its message names the cause and the fix. */
export class CommandError extends Error {
  constructor(
    readonly exitCode: number,
    message: string,
  ) {
    super(message);
  }
}

export const usageError = (message: string): CommandError => new CommandError(ExitCode.usage, message);

export function exitCodeOf(error: unknown): number {
  if (error instanceof CommandError) return error.exitCode;
  if (error instanceof TimeoutError) return ExitCode.timedOut;
  if (error instanceof UnsupportedError) return ExitCode.refused;
  if (error instanceof ConfigurationError) return ExitCode.usage;
  return error instanceof AmqpError && error.condition === 'amqp:not-found' ? ExitCode.notFound : ExitCode.failed;
}
