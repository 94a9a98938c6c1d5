import type { AmqpError } from '../../codec/errors.js';
import { reasonOf } from '../../codec/printable.js';
import { now } from '../../timing/clock.js';
import { atOnce } from './at-once.js';
import { callback, duration, either, integer, oneOf, shape, withDefaults, type Rules } from './option-rules.js';

/** What to do about an error. */
export interface ErrorAction {
  retry: boolean;
  /** Milliseconds before the next try. Default: the policy's backoff. */
  delay?: number;
  /** Whether this try counts towards `maxRetries` and lengthens the backoff. Default: true. */
  counts?: boolean;
}

/** Decides about one error; `undefined` leaves it to the default. `failures` counts those in a row, this one too. */
export type ErrorRule = (error: AmqpError, failures: number) => ErrorAction | undefined;

/** When to try again, how soon, and when to give up. */
export interface ErrorPolicy {
  /** The first wait, doubled for each failure in a row and jittered by up to half. Default: 100. */
  delay?: number;
  /** The longest wait. Default: 5,000. */
  maxDelay?: number;
  /** How many retries in a row a connection or a link gets. Default: no limit. */
  maxRetries?: number;
  /** How long an unreachable broker is tried before the first connection. Default: 20,000. */
  startupTimeout?: number;
  /** How long a lost connection or link is tried. Default: no limit. */
  recoveryTimeout?: number;
  /** Default: retry, except for refused credentials and configuration errors before the first connection. */
  onConnectionError?: ErrorRule;
  /** Default: a refusal of a link's first attach is final; a link that was open is attached again. */
  onLinkError?: ErrorRule;
  /** For a send that the broker did not accept. Default: it fails, unless the broker says that it is busy. */
  onMessageError?: ErrorRule;
  /** Asked first about an error whose condition is not one of the specification's `amqp:` names. */
  onUnrecognizedError?: ErrorRule;
}

const RULES: Rules<ErrorPolicy> = {
  delay: duration,
  maxDelay: duration,
  maxRetries: either(integer(0), oneOf(Infinity)),
  startupTimeout: duration,
  recoveryTimeout: duration,
  onConnectionError: callback,
  onLinkError: callback,
  onMessageError: callback,
  onUnrecognizedError: callback,
};
export const errorPolicyRule = shape(RULES);

const DEFAULTS = {
  delay: 100,
  maxDelay: 5000,
  maxRetries: Infinity,
  startupTimeout: 20_000,
  recoveryTimeout: Infinity,
};
const RULE_OF_SCOPE = { connection: 'onConnectionError', link: 'onLinkError', message: 'onMessageError' } as const;
/** Something that stayed up this long has recovered. For one that fails sooner, the failures go on counting. */
const STABLE_AFTER = 1000;
/** How much of a long outage's backoff outlasts a success: enough to slow something that flaps. */
const STEPS_AFTER_SUCCESS = 3;

/** Exponential backoff, jittered into its upper half. */
export function backoff(failures: number, delay: number, maxDelay: number, factor = 2): number {
  const ceiling = Math.min(maxDelay, delay * factor ** Math.min(failures - 1, 64));
  return Math.round(ceiling * (0.5 + Math.random() / 2));
}

/** Applies an error policy to the failures of one connection, link or message. */
export class RetrySchedule {
  private readonly policy: ErrorPolicy & typeof DEFAULTS;
  private failures = 0;
  private steps = 0;
  private failingSince: number | undefined = undefined;
  private upSince: number | undefined = undefined;
  /** Whether it has been up at least once. */
  hasSucceeded = false;

  constructor(
    policy: ErrorPolicy | undefined,
    private readonly scope: keyof typeof RULE_OF_SCOPE,
  ) {
    this.policy = withDefaults(policy, DEFAULTS);
  }

  succeeded(): void {
    this.hasSucceeded = true;
    this.steps = Math.min(this.steps, STEPS_AFTER_SUCCESS);
    this.failingSince = undefined;
    // A link also comes up again with its connection, which is no failure of its own and must not undo its recovery.
    this.upSince ??= now();
  }

  /** The wait before the next try, or `undefined` to give up. */
  next(error: AmqpError, retryByDefault: boolean): number | undefined {
    const { policy } = this;
    const time = now();
    if (this.upSince !== undefined && time - this.upSince >= STABLE_AFTER) this.failures = this.steps = 0;
    this.upSince = undefined;
    this.failingSince ??= time;
    const { retry, delay, counts = true } = this.ask(error) ?? { retry: retryByDefault };
    this.failures += Number(counts);
    this.steps += Number(counts);
    const isStartup = !this.hasSucceeded && this.scope !== 'message';
    const timeLeft = this.failingSince + (isStartup ? policy.startupTimeout : policy.recoveryTimeout) - time;
    if (!retry || this.failures > policy.maxRetries || timeLeft <= 0) return undefined;
    // A wait of NaN would never end.
    const given = Number(delay ?? NaN);
    const wait = Number.isNaN(given) ? backoff(Math.max(1, this.steps), policy.delay, policy.maxDelay) : given;
    return Math.min(wait, Math.ceil(timeLeft));
  }

  private ask(error: AmqpError): ErrorAction | undefined {
    const isUnrecognized = error.condition !== undefined && !error.condition.startsWith('amqp:');
    try {
      const action = isUnrecognized ? this.policy.onUnrecognizedError?.(error, this.failures + 1) : undefined;
      return atOnce(action ?? this.policy[RULE_OF_SCOPE[this.scope]]?.(error, this.failures + 1), 'It');
    } catch (failure) {
      process.emitWarning('A rule of errorPolicy threw, so the default applies', { detail: reasonOf(failure) });
      return undefined;
    }
  }
}
