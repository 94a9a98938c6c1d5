import { types } from 'node:util';
import type { MessageHandler } from '@nestjs/microservices';
import { ConfigurationError } from '../../client/index.js';
import { backoff, withDefaults } from '../../client/internal.js';
import { quoted, tryReading } from '../../codec/printable.js';
import { ignore } from '../../timing/waiting.js';
import type { RetryOptions } from '../amqp.options.js';
import { checkingArrivals } from '../contracts/arrivals.js';
import type { Contract } from '../contracts/contract.js';
import type { AmqpConsumerOptions, ManualSettlementOptions } from '../decorators/consumer.decorators.js';
import { notesIn, type Directive, type Note } from '../decorators/handler-metadata.js';
import type { ErrorMatcher } from '../decorators/settlement.decorators.js';
import { isMeantForCaller, validationDetailsOf } from '../errors/error-replies.js';
import {
  CallerGoneError,
  MessageModified,
  MessageRejected,
  MessageReleased,
  RequestExpiredError,
} from '../errors/outcome.errors.js';
import type { TransactionalOptions } from '../transactions/transaction-scope.js';
import { deadLetterFor, modifyWith, outranks, reasonFor, RELEASE, type Verdict } from './verdict.js';

const RETRY_DEFAULTS = { attempts: 3, delay: 100, factor: 2, inBrokerFrom: 10_000 };
const MATCHES_ANYTHING = 1000;

type Single = 'consumer' | 'retry' | 'manual' | 'transactional';

const isClass = (matcher: ErrorMatcher): boolean =>
  (/^class\b|\[native code\]/.test(Function.prototype.toString.call(matcher)) && matcher.prototype !== undefined) ||
  matcher.prototype instanceof Error ||
  Object.hasOwn(matcher, Symbol.hasInstance);

/** A class that is written as a function may look like a predicate, and shows only in its instances. */
const isInstance = (value: unknown, matcher: ErrorMatcher): boolean =>
  matcher.prototype !== undefined && tryReading(() => value instanceof matcher) === true;

/** Asks a predicate of the application about an error. One that throws does not hold, and a promise counts as `ifAsync`. */
export function holdsFor(predicate: (error: unknown) => unknown, error: unknown, ifAsync = false): boolean {
  const answer = tryReading(() => predicate(error));
  if (!types.isPromise(answer)) return Boolean(answer);
  // It is not awaited, and its failure must not end the process.
  answer.catch(ignore);
  return ifAsync;
}

/** Whether another attempt would fail in the same way. */
function isPermanent(error: unknown): boolean {
  if (validationDetailsOf(error) !== undefined) return true;
  return error instanceof CallerGoneError || error instanceof RequestExpiredError;
}

/** How closely a matcher fits: 0 for a predicate, then by the steps from the error's class up to the matcher. */
function distanceOf(matcher: ErrorMatcher, error: unknown): number {
  if (isInstance(error, matcher)) {
    const steps = prototypesOf(error).indexOf(matcher.prototype);
    // A class that claims the error by `Symbol.hasInstance` comes right after the error's own, a subclass first.
    return steps >= 0 ? 1 + steps : 1 + 1 / (2 + prototypesOf(matcher.prototype).length);
  }
  if (isClass(matcher)) return Infinity;
  const ask = (): unknown => {
    const answer = (matcher as (error: unknown) => unknown)(error);
    // A constructor that needs no `new` would match every error.
    return !isInstance(answer, matcher) && answer;
  };
  return holdsFor(ask, error) ? 0 : Infinity;
}

function prototypesOf(value: unknown): unknown[] {
  const chain: unknown[] = [];
  for (let level: unknown = Object.getPrototypeOf(value); level; level = Object.getPrototypeOf(level))
    chain.push(level);
  return chain;
}

function thrownVerdict(error: unknown): Verdict | undefined {
  if (error instanceof MessageRejected) return deadLetterFor(error);
  if (error instanceof MessageReleased) return RELEASE;
  return error instanceof MessageModified ? modifyWith(error.options) : undefined;
}

/** One handler of one pattern, with what its decorators say. */
export class Handler {
  readonly name: string;
  readonly contract: Contract | undefined;
  readonly consumer: AmqpConsumerOptions;
  readonly retry: Required<RetryOptions>;
  readonly manual: ManualSettlementOptions | undefined;
  readonly transactional: TransactionalOptions | undefined;
  private readonly hasOwnRetry: boolean;
  private readonly notes: readonly Note[];

  /** Throws if its decorators contradict each other. */
  constructor(
    pattern: string,
    readonly callback: MessageHandler,
    readonly isEvent: boolean,
    extras: Record<string, unknown> | undefined,
    defaultRetry: RetryOptions | undefined,
  ) {
    this.notes = notesIn(extras);
    this.name =
      this.notes.length > 0
        ? `${this.notes.at(-1)!.handlerName} (${quoted(pattern)})`
        : `The handler of ${quoted(pattern)}`;
    this.consumer = this.merged('consumer') ?? {};
    const [handle, another] = this.notes.flatMap((note) => note.handle ?? []);
    if (another) this.contradiction('it has @Handle twice');
    this.contract = handle?.contract;
    if (handle) {
      if (this.consumer.stream) this.contradiction('a contract cannot check a body that is streamed');
      if (this.consumer.batch) this.contradiction('give batch to @Handle, so that the compiler expects an array');
      this.consumer = { ...this.consumer, batch: handle.batch };
      this.callback = checkingArrivals(callback, handle.contract.payload, this.consumer);
    }
    this.manual = this.merged('manual');
    this.transactional = this.merged('transactional');
    const ownRetry = this.merged('retry');
    this.hasOwnRetry = ownRetry !== undefined;
    const retry = withDefaults(ownRetry, withDefaults(defaultRetry, RETRY_DEFAULTS));
    this.retry = { ...retry, maxDelay: retry.maxDelay ?? Math.max(60_000, retry.delay) };
    this.checkConsistency();
  }

  /** Whether a wait between its attempts can be long enough to take place in the broker. */
  get hasLongWaits(): boolean {
    const { attempts } = this.retry;
    return attempts > 1 && this.isLongWait(attempts - 1);
  }

  /** Decides about a failed attempt. A request's error goes to its caller unless a decorator says otherwise. */
  verdictOn(error: unknown, attempt: number, hasCaller: boolean, mayRetry: boolean): Verdict {
    const chosen = this.chosenVerdictOn(error);
    if (chosen) return chosen;
    const isRequest = hasCaller && !this.isEvent;
    const { attempts, delay, maxDelay, factor } = this.retry;
    if (mayRetry && attempt < attempts && this.retries(hasCaller) && !isPermanent(error)) {
      return { action: 'retry', delay: backoff(attempt, delay, maxDelay, factor), inBroker: this.isLongWait(attempt) };
    }
    return isRequest ? { action: 'reply', reason: reasonFor(error) } : deadLetterFor(error);
  }

  /** A request is tried again only if its handler asks for that. */
  retries(hasCaller: boolean): boolean {
    return this.isEvent || !hasCaller || this.hasOwnRetry;
  }

  /** Whether an error could come from something that is down, rather than from the message or from a decision. */
  mayBeOutage(error: unknown, hasCaller: boolean): boolean {
    const isAnswer = hasCaller && !this.isEvent && isMeantForCaller(error);
    return !isAnswer && !isPermanent(error) && !this.chosenVerdictOn(error);
  }

  /** What the application has asked for, by throwing an outcome or with a decorator. */
  private chosenVerdictOn(error: unknown): Verdict | undefined {
    return tryReading(() => thrownVerdict(error)) ?? this.ruleFor(error, false) ?? this.ruleFor(error, true);
  }

  private isLongWait(attempt: number): boolean {
    const { delay, factor, maxDelay, inBrokerFrom } = this.retry;
    // Attempts may be without end, and 1 ** Infinity and 0 * Infinity are NaN.
    const wait = factor === 1 || delay === 0 ? delay : delay * factor ** (attempt - 1);
    return inBrokerFrom !== Infinity && Math.min(maxDelay, wait) >= inBrokerFrom;
  }

  /** The closest match wins, so that the order of decorators does not matter. */
  private ruleFor(error: unknown, isOnController: boolean): Verdict | undefined {
    let best: { distance: number; verdict: Verdict } | undefined;
    for (const { on } of this.notes.filter((note) => note.on && note.isOnController === isOnController)) {
      const distance =
        on!.matchers.length === 0
          ? MATCHES_ANYTHING
          : Math.min(...on!.matchers.map((matcher) => tryReading(() => distanceOf(matcher, error)) ?? Infinity));
      if (distance === Infinity) continue;
      const verdict = on!.verdictFor(error);
      if (!best || distance < best.distance || (distance === best.distance && outranks(verdict, best.verdict)))
        best = { distance, verdict };
    }
    return best?.verdict;
  }

  /** The method's options over the controller's. */
  private merged<Kind extends Single>(kind: Kind): Directive[Kind] {
    const notes = this.notes.filter((note) => note[kind]);
    const onMethod = notes.filter((note) => !note.isOnController);
    if (onMethod.length > 1) this.contradiction(`it has ${onMethod[0].decorator} twice`);
    const ordered = [...notes.filter((note) => note.isOnController), ...onMethod];
    return ordered.reduce<Directive[Kind]>(
      (all, note) => withDefaults<object, object>(note[kind], all ?? {}),
      undefined,
    );
  }

  private checkConsistency(): void {
    const { batch, orderBy, stream, prefetch, rateLimit } = this.consumer;
    if (this.manual && this.transactional)
      this.contradiction('@AmqpTransactional settles the message, so @ManualSettlement cannot');
    if (batch && !this.isEvent) this.contradiction('a batch has no single reply, so it needs @EventPattern');
    if (batch && (orderBy || stream)) this.contradiction('batch cannot be combined with orderBy or stream');
    if (batch && prefetch !== undefined && prefetch < batch.size)
      this.contradiction('its prefetch is less than its batch size');
    if (batch && rateLimit && rateLimit.count < batch.size)
      this.contradiction('its rate limit is less than its batch size');
    const rules = this.notes.flatMap((note) =>
      (note.on?.matchers.length === 0 ? [undefined] : (note.on?.matchers ?? [])).map((matcher) => ({
        ...note,
        matcher,
      })),
    );
    for (const one of rules) {
      const other = rules.find(
        ({ matcher, decorator, isOnController }) =>
          matcher === one.matcher && isOnController === one.isOnController && decorator !== one.decorator,
      );
      if (other)
        this.contradiction(
          `${one.decorator} and ${other.decorator} both match ${one.matcher?.name || 'the same errors'}`,
        );
    }
  }

  private contradiction(problem: string): never {
    throw new ConfigurationError(`${this.name} cannot run: ${problem}`);
  }
}
