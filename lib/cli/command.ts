/** An option as `parseArgs` takes it, and its line in the help. */
export interface Option {
  /** What the help calls its value. Without one it is a flag. */
  readonly value?: string;
  readonly multiple?: true;
  /** Refuses a second value. By default the last one counts. */
  readonly once?: true;
  readonly help: string;
}

export type Options = Readonly<Record<string, Option>>;

export type Values<Of extends Options> = {
  [Name in keyof Of]?: Of[Name] extends { multiple: true }
    ? string[]
    : Of[Name] extends { value: string }
      ? string
      : boolean;
};

/** One command of `nestjs-amqp10`. */
export interface Command<Of extends Options = Options> {
  /** Its words, such as `dead-letters list`. */
  readonly name: string;
  /** The arguments after the name, such as `PATTERN` and `[JSON]`. Those in brackets may be left out. */
  readonly operands: readonly string[];
  /** One line, for the list of commands. */
  readonly summary: string;
  /** More for its own help. */
  readonly details?: string;
  readonly options: Of;
  /** The exit code of all its failures, where it does not tell them apart. */
  readonly failureCode?: number;
  /** Throws a CommandError to choose the exit code. */
  run(values: Values<Of>, operands: string[]): Promise<void> | void;
}

/** Types the values that `run` gets by the command's options. */
export function defineCommand<const Of extends Options>(command: Command<Of>): Command {
  return command;
}
