import { constants } from 'node:os';
import { CommandError } from './exit-codes.js';
import { note } from './output.js';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

/** Turns the first signal into a wish to stop, so that what is under way can end. A second one ends the process. */
export class Interruption {
  /** What the command ends with, once a signal has come. The exit code is the one that a shell would give. */
  error: CommandError | undefined = undefined;

  private readonly onSignal = (signal: NodeJS.Signals): void => {
    this.stopListening();
    this.error = new CommandError(128 + constants.signals[signal], 'Interrupted. The rest stays where it was.');
    note('Stopping. Press Ctrl+C again to stop at once.');
  };

  constructor() {
    for (const signal of SIGNALS) process.on(signal, this.onSignal);
  }

  stopListening(): void {
    for (const signal of SIGNALS) process.off(signal, this.onSignal);
  }
}
