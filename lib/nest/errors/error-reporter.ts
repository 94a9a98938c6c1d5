import { Logger } from '@nestjs/common';
import { ConfigurationError } from '../../client/index.js';
import { AmqpError } from '../../codec/errors.js';
import { printable, quoted, reasonOf, tryReading } from '../../codec/printable.js';
import { onNextTurn } from '../../timing/clock.js';
import type { AmqpInstrumentation } from '../amqp.instrumentation.js';
import type { AmqpBreakerEvent } from '../breaker.options.js';
import type { AmqpErrorAction, AmqpErrorEvent, AmqpErrorHook } from './error-hook.js';
import { validationDetailsOf } from './error-replies.js';

export type ErrorReport = Omit<AmqpErrorEvent, 'connection'>;

const CONSEQUENCES: Record<AmqpErrorAction, string> = {
  retry: 'trying again',
  'dead-letter': 'the message is dead-lettered',
  accept: 'the message is accepted',
  release: 'the message is released',
  modify: 'the message is given back',
  reply: 'the caller is told',
  redeliver: 'the broker delivers the message again',
  hold: 'the message stays unsettled',
  reconnect: 'trying again',
  'give-up': 'giving up',
  none: '',
};

/** Sends errors to the hooks, or to the log if there are none. */
export class ErrorReporter {
  /** Whether a hook is running. An emit that it makes and that fails must not call it again, without end. */
  isInHook = false;
  private hooks: AmqpErrorHook[] = [];
  private readonly logger = new Logger('AmqpTransport');

  constructor(
    private readonly connection: string,
    private readonly onUnrecoverable: AmqpErrorHook['onUnrecoverable'],
  ) {}

  use(hooks: AmqpErrorHook[]): void {
    const useless = hooks.find((hook) => !hook.onError && !hook.onUnrecoverable && !hook.onBreaker);
    if (useless)
      throw new ConfigurationError(
        `The error hook ${useless.constructor.name} has neither onError() nor onUnrecoverable()`,
      );
    this.hooks = hooks;
  }

  /** `isExpected` is for an error that its caller sees in full, and that Nest would not log either. */
  report(report: ErrorReport, isExpected = false): void {
    const hooks = this.hooks.filter((hook) => hook.onError !== undefined);
    if (report.action === 'give-up' || (hooks.length === 0 && !isExpected)) this.log(report);
    const event = { ...report, connection: this.connection };
    for (const hook of hooks) this.call(() => hook.onError!(event), report);
    if (report.action !== 'give-up') return;
    for (const hook of [...this.hooks, { onUnrecoverable: this.onUnrecoverable }])
      this.call(() => hook.onUnrecoverable?.(event), report);
  }

  tellOfBreaker(change: Omit<AmqpBreakerEvent, 'connection'>, instrumentation: AmqpInstrumentation | undefined): void {
    const event = { ...change, connection: this.connection };
    for (const hook of [...this.hooks, instrumentation]) if (hook?.onBreaker) this.call(() => hook.onBreaker!(event));
  }

  log({ error, scope, action, pattern, attempt, retryIn }: ErrorReport): void {
    const where = [scope, pattern === undefined ? '' : quoted(pattern), attempt ? `attempt ${attempt}` : '']
      .filter(Boolean)
      .join(', ');
    const consequence = CONSEQUENCES[action] + (retryIn === undefined ? '' : ` in ${retryIn} ms`);
    const line = `[${where}] ${validationDetailsOf(error) ?? reasonOf(error)}${consequence && `; ${consequence}`}`;
    this.write(action === 'retry' || action === 'reconnect' ? 'warn' : 'error', line, error);
  }

  /** The logger is the application's, and its failure must not interrupt a settlement. */
  write(level: 'log' | 'warn' | 'error', line: string, error?: unknown): void {
    try {
      if (level !== 'error') this.logger[level](line);
      else
        this.logger.error(
          line,
          tryReading(() => framesOf(error)),
        );
    } catch (failure) {
      process.emitWarning(`The logger threw (${reasonOf(failure)}) for: ${line}`);
    }
  }

  private call(hook: () => unknown, report?: ErrorReport): void {
    const onFailure = (failure: unknown): void => {
      this.write('error', `An error hook failed: ${reasonOf(failure)}`, failure);
      if (report) this.log(report);
    };
    // It runs later, so that a hook can neither run inside the transport's own step nor starve it by failing in a loop.
    onNextTurn(() => {
      this.isInHook = true;
      try {
        Promise.resolve(hook()).catch(onFailure);
      } catch (failure) {
        onFailure(failure);
      } finally {
        this.isInHook = false;
      }
    });
  }
}

/** The stack of an application's error, without its message, which may hold a peer's text. */
function framesOf(error: unknown): string | undefined {
  const { stack, message } = Object(error) as Partial<Error>;
  if (typeof stack !== 'string' || error instanceof AmqpError || validationDetailsOf(error)) return undefined;
  const lines = stack.replace(String(message), '').split('\n').slice(1);
  return lines.map((line) => printable(line)).join('\n');
}
