import {
  ConfigurationError,
  LinkError,
  SendBufferFullError,
  SendError,
  type Sender,
  type SendOptions,
} from '../../client/index.js';
import { fixMessage, roughSizeOf, type SendObserver } from '../../client/internal.js';
import { decodeMessage } from '../../codec/message-reader.js';
import { encodeMessage } from '../../codec/message-writer.js';
import type { Message, MessageId } from '../../codec/message.js';
import { tryReading } from '../../codec/printable.js';
import { mergeEntries } from '../../codec/typing.js';
import { now, onNextTurn } from '../../timing/clock.js';
import { INTERNAL_ERROR } from '../errors/error-replies.js';
import { REPLY_INDEX, ReplyFlag, toReplyMessage, type Packet } from '../packets.js';
import { observed } from '../producing/observed-send.js';
import type { HandlingLink } from './consumer-link.js';
import type { Job } from './job.js';

/**
 * When a reply's messages leave. `held` keeps all of them for after a commit. The others send a stream's values as they
 * come, and `at-once` also knows that the last follows the handler's end directly, and so needs no copy.
 */
export type ReplyTiming = 'held' | 'streamed' | 'at-once';

export interface ReplyFailure {
  error: unknown;
}

/** A value of a stream, as the last message and as one that more follow. Which it is shows only later. */
interface HeldValue {
  asLast: Message | undefined;
  asMore: Message;
}

/** How often a stream that goes on after a failed reply asks whether its caller is still there. */
const NOTICE_INTERVAL = 5000;
const PAST_LIMITS: SendOptions = { ignoresBufferLimits: true };

/** Whether the error says that nothing is at the reply address. */
function isUnreachable(error: unknown): boolean {
  return (
    (error instanceof SendError && error.outcome === 'released') ||
    error instanceof LinkError ||
    error instanceof ConfigurationError
  );
}

/**
 * The replies of one attempt at a request. Each is fixed when the handler gives it. The last leaves only on `send`, and
 * only when the broker has all the others, so that a caller never takes a stream with a gap for a whole one.
 */
export class Reply implements SendObserver {
  /** Whether the caller may have seen a value, so that another attempt would repeat it. */
  hasBegun = false;
  /** Whether it ends with the handler's result, rather than with the answer to a failure. */
  isSuccess = true;
  /** Told when, during the handler's run, nothing is at the reply address any more. */
  onCallerGone: ((error: unknown) => void) | undefined = undefined;
  private failure: ReplyFailure | undefined = undefined;
  private held: Message[] | undefined = undefined;
  private heldBytes = 0;
  private valueCount = 0;
  /** The latest value, kept for one turn of the event loop in case it is the last. */
  private latest: HeldValue | undefined = undefined;
  private last: Message | undefined = undefined;
  private unconfirmed = 0;
  private sender: Sender | undefined = undefined;
  private toldOfFailureAt: number | undefined = undefined;
  /** Whether its request is delivered again, and the stream of that delivery is the one that counts. */
  private isSuperseded = false;
  private onSent: ((failure: ReplyFailure | undefined) => void) | undefined = undefined;

  constructor(
    private readonly link: HandlingLink,
    private readonly job: Job,
    private readonly timing: ReplyTiming,
  ) {}

  next(value: unknown): void {
    this.isSuperseded ||= this.job.state === 'lost';
    // Held values may yet be stored, and are then what that delivery is answered with.
    if (this.isSuperseded && this.timing !== 'held') return;
    this.flush();
    if (this.failure) return this.tellOfFailureEarly();
    try {
      const latest = (this.latest = this.encodeBothWays(value));
      this.valueCount++;
      if (this.timing !== 'held') onNextTurn(() => this.latest === latest && this.flush());
    } catch (error) {
      this.noteFailure(error);
    }
  }

  /** Ends it with this value, or without one with the latest of its stream. */
  end(value: unknown): void {
    if (!this.latest?.asLast) this.flush();
    const { latest } = this;
    this.latest = undefined;
    try {
      this.last =
        latest?.asLast ?? this.encode({ response: value, isDisposed: true }, 'response', this.timing !== 'at-once');
    } catch (error) {
      this.failure ??= { error };
    }
  }

  /** Ends it with an error. Values that were held for a commit are dropped. */
  fail(err: unknown): void {
    this.abandonResult();
    this.last = this.encodeError(err);
  }

  /** Ends it with the value that an exception filter gave for an error. */
  replaceWith(value: unknown): void {
    this.abandonResult();
    this.end(value);
  }

  /** Sends no more, since its request has been given back and is answered when it comes again. */
  supersede(): void {
    this.isSuperseded = true;
  }

  /** What is held, for a repeat of the request. A reply that cannot be had is stored as the error that its caller gets. */
  toStored(): Buffer[] {
    const encode = (messages: (Message | undefined)[]): Buffer[] =>
      messages.flatMap((message) => (message ? encodeMessage(message, this.link.runtime.options) : []));
    const whole = this.failure ? undefined : tryReading(() => encode([...(this.held ?? []), this.last]));
    return whole ?? encode([this.encodeError(INTERNAL_ERROR)]);
  }

  /** Answers with what an earlier run has stored. That is nothing if it had no caller. */
  repeat(stored: readonly Buffer[]): void {
    const { correlationId } = this;
    this.held = stored.map((bytes) => ({ ...decodeMessage(bytes), correlationId }));
    this.last = this.held.pop();
    if (!this.last) this.end(undefined);
  }

  /** Sends what has not left yet, and says how that ended once the broker has answered for all of it. */
  send(onSent: (failure: ReplyFailure | undefined) => void): void {
    if (this.isSuperseded || (this.hasBegun && this.job.state === 'lost')) return onSent(undefined);
    if (this.held) for (const message of this.held) if (!this.failure) this.transmit(message);
    this.held = undefined;
    this.onSent = onSent;
    if (this.unconfirmed === 0) this.sendLast();
  }

  resolve(): void {
    if (--this.unconfirmed === 0 && this.onSent) this.sendLast();
  }

  reject(error: unknown): void {
    this.unconfirmed--;
    const wasSending = this.onSent !== undefined;
    // This may end the handler, and so lead to `send`.
    this.noteFailure(error);
    if (wasSending && this.unconfirmed === 0) this.sendLast();
  }

  private get correlationId(): MessageId | undefined {
    const { essentials, delivery } = this.job;
    return essentials!.correlationId ?? essentials!.messageId ?? delivery.readMessageId();
  }

  private sendLast(): void {
    const { last, failure } = this;
    this.last = undefined;
    if (last && !failure) return this.transmit(last);
    const mustTell = failure && this.toldOfFailureAt === undefined && (this.hasBegun || !isUnreachable(failure.error));
    if (!mustTell || !this.tellOfFailure()) this.onSent!(failure);
  }

  /** Returns whether a notice is on its way. */
  private tellOfFailure(): boolean {
    this.toldOfFailureAt = now();
    this.hasBegun = true;
    const notice = this.encodeError(INTERNAL_ERROR);
    if (notice) this.transmit(notice, PAST_LIMITS);
    return notice !== undefined;
  }

  /** The work goes on, and its caller need not wait for that. A transaction's caller hears nothing before its end. */
  private tellOfFailureEarly(): void {
    if (this.timing === 'held' || this.onSent || now() - (this.toldOfFailureAt ?? -Infinity) < NOTICE_INTERVAL) return;
    this.tellOfFailure();
  }

  private abandonResult(): void {
    this.isSuccess = false;
    if (this.timing !== 'held') return this.flush();
    this.held = this.latest = this.failure = undefined;
    this.valueCount = 0;
  }

  private flush(): void {
    const { latest } = this;
    this.latest = undefined;
    if (!latest || this.failure) return;
    if (this.timing === 'held') return this.hold(latest.asMore);
    if (this.isSuperseded) return;
    this.hasBegun = true;
    this.transmit(latest.asMore);
  }

  private hold(message: Message): void {
    const { maxBufferedMessages, maxBufferedBytes } = this.link.runtime.options;
    this.heldBytes += roughSizeOf(message, this.link.runtime.options);
    if ((this.held ??= []).push(message) <= maxBufferedMessages && this.heldBytes <= maxBufferedBytes) return;
    this.held = undefined;
    this.noteFailure(
      new SendBufferFullError('The replies that wait for a commit exceed maxBufferedMessages or maxBufferedBytes'),
    );
  }

  private noteFailure(error: unknown): void {
    this.failure ??= { error };
    if (this.timing === 'held' || this.onSent) return;
    if (isUnreachable(error)) this.onCallerGone?.(error);
    else this.tellOfFailureEarly();
  }

  private transmit(message: Message, options?: SendOptions): void {
    const { link, job } = this;
    let observer: SendObserver | undefined;
    this.unconfirmed++;
    try {
      link.connection.withDefaults(message);
      if (link.runtime.options.instrumentation) {
        const operation = { pattern: job.pattern, destination: undefined, message, request: job.shownMessage };
        observer = observed(link.runtime, operation, this);
      }
      // Values keep their order by staying on one link while any is unconfirmed.
      const earlier = this.unconfirmed > 1 ? this.sender : undefined;
      this.sender = link.connection.senderForReply(job.essentials!.replyTo!, message, earlier);
      this.sender.dispatch(message, observer ?? this, options);
    } catch (error) {
      (observer ?? this).reject(error);
    }
  }

  /** An error that cannot be encoded is an internal one. `undefined` if the serializer takes not even that. */
  private encodeError(err: unknown): Message | undefined {
    try {
      return this.encode({ err: err ?? INTERNAL_ERROR, isDisposed: true }, 'err', true);
    } catch (error) {
      if (err !== INTERNAL_ERROR) return this.encodeError(INTERNAL_ERROR);
      this.failure ??= { error };
      return undefined;
    }
  }

  /** A serializer sees each value once. Only an envelope says in its body whether it is the last. */
  private encodeBothWays(response: unknown): HeldValue {
    const { runtime, hasEnvelope } = this.link;
    const asMore = this.encode({ response }, 'response', true);
    if (hasEnvelope) {
      const isFree = !runtime.options.serializer;
      return { asMore, asLast: isFree ? this.encode({ response, isDisposed: true }, 'response', true) : undefined };
    }
    const flags = mergeEntries(asMore.applicationProperties, { [ReplyFlag.more]: undefined });
    return { asMore, asLast: { ...asMore, applicationProperties: Object.keys(flags).length > 0 ? flags : undefined } };
  }

  private encode(packet: Packet, field: 'response' | 'err', mustBeFixed: boolean): Message {
    const { runtime, hasEnvelope } = this.link;
    const { correlationId } = this;
    const message = toReplyMessage(runtime, packet, field, { correlationId, hasEnvelope });
    if (this.valueCount > 0 && field === 'response')
      message.messageAnnotations = mergeEntries(message.messageAnnotations, { [REPLY_INDEX]: this.valueCount });
    return mustBeFixed ? fixMessage(message, runtime.options) : message;
  }
}
