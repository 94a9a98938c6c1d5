import type { ModifyOptions, Outcome } from '../../client/index.js';
import { conditionOf, modifiedOutcome } from '../../client/internal.js';
import type { ErrorCondition } from '../../codec/errors.js';
import { validationDetailsOf } from '../errors/error-replies.js';

/** What is to become of a message. */
export type Verdict =
  | { action: 'accept' }
  /** The caller is told of the error. The request is accepted if that works, and else dead-lettered. */
  | { action: 'reply'; reason: ErrorCondition | undefined }
  | { action: 'dead-letter'; reason: ErrorCondition | undefined }
  /** `delay` is the wait before the retry of a streamed message. */
  | { action: 'modify'; outcome: Outcome; delay?: number }
  | { action: 'release' }
  | { action: 'retry'; delay: number; inBroker: boolean };

export const ACCEPT: Verdict = { action: 'accept' };
export const RELEASE: Verdict = { action: 'release' };

/** Of two verdicts on one message the later in this list wins, as it keeps more of the message's chances. */
const PRECEDENCE: Verdict['action'][] = ['accept', 'reply', 'dead-letter', 'modify', 'release', 'retry'];

export function outranks(verdict: Verdict, other: Verdict): boolean {
  // Handlers are tried again together, and none is to spend its attempts sooner than it has asked to.
  if (verdict.action === 'retry' && other.action === 'retry') return verdict.delay > other.delay;
  return PRECEDENCE.indexOf(verdict.action) > PRECEDENCE.indexOf(other.action);
}

export function strongestOf(verdicts: readonly Verdict[]): Verdict {
  return verdicts.reduce((strongest, next) => (outranks(next, strongest) ? next : strongest), ACCEPT);
}

export function reasonFor(error: unknown): ErrorCondition | undefined {
  const description = validationDetailsOf(error);
  return conditionOf(
    description === undefined ? (error ?? 'undefined') : { condition: 'amqp:invalid-field', description },
  );
}

export function deadLetterFor(error: unknown): Verdict {
  return { action: 'dead-letter', reason: reasonFor(error) };
}

export function modifyWith(options: ModifyOptions): Extract<Verdict, { action: 'modify' }> {
  return { action: 'modify', outcome: modifiedOutcome({ ...options, deliveryFailed: options.deliveryFailed ?? true }) };
}

export function isUndeliverable(outcome: Outcome): boolean {
  return outcome.kind === 'modified' && outcome.undeliverableHere === true;
}
