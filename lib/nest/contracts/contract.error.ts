import { AmqpError, registerErrors } from '../../codec/errors.js';
import { printable, quoted } from '../../codec/printable.js';
import type { StandardIssue } from './schema.js';

/** A large payload can have any number of faults. */
const MAX_PROBLEMS = 20;

/** Where a value was checked: before it was sent, on its way to a handler, or as a reply at the caller. */
export type ContractStage = 'send' | 'arrival' | 'reply';

const SUBJECTS: Record<ContractStage, string> = {
  send: 'The payload for',
  arrival: 'A payload of',
  reply: 'A reply to',
};

/** A payload or a reply does not match the schema of its contract. */
export class ContractError extends AmqpError {
  /** What is wrong, as `lines.0.quantity: must be a positive number`. At most 20. */
  readonly problems: string[];

  /** @internal */
  constructor(
    pattern: string,
    readonly stage: ContractStage,
    issues: readonly StandardIssue[],
  ) {
    const problems = issues.slice(0, MAX_PROBLEMS).map(describe);
    super(`${SUBJECTS[stage]} ${quoted(pattern)} breaks its contract: ${problems.join('; ')}`, {
      condition: 'amqp:invalid-field',
    });
    this.problems = problems;
  }
}
registerErrors({ ContractError });

function describe(issue: StandardIssue): string {
  const path = Array.from(issue.path ?? [], (step) => String(typeof step === 'object' ? step.key : step)).join('.');
  // Valibot quotes the text that it received, which may be a secret.
  const { received } = issue as { received?: unknown };
  const isQuoting = typeof received === 'string' && received.startsWith('"');
  const message = isQuoting ? issue.message.replace(received, 'a string') : issue.message;
  return printable(path ? `${printable(path, 100)}: ${message}` : String(message), 300);
}
