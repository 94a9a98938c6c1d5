import type { WritePacket } from '@nestjs/microservices';
import {
  ClosedError,
  ConnectionError,
  DeliveryLostError,
  SendError,
  TimeoutError,
  type Connection,
  type Delivery,
  type LinkState,
  type Receiver,
  type Sender,
} from '../../client/index.js';
import type { PendingSend, SendObserver } from '../../client/internal.js';
import { DecodeError } from '../../codec/errors.js';
import { idText } from '../../codec/message.js';
import { quoted } from '../../codec/printable.js';
import { inCleanContext, inPresentContext } from '../../timing/async-context.js';
import { onMicrotask } from '../../timing/clock.js';
import { Expiring } from '../../timing/deadlines.js';
import { deferred, ignore, type Deferred } from '../../timing/waiting.js';
import { destinationOf, type Place } from '../address-book.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import { needsPacket, REPLY_INDEX, ReplyFlag, toReplyPacket, type Outgoing, type Packet } from '../packets.js';
import { expireAfter } from '../request-expiry.js';
import { dueTimeOf } from '../transactions/sendable.js';
import { observed } from './observed-send.js';

/** A JMS responder answers with the id as JMS shows it. Artemis and Qpid JMS add the AMQP type to that. */
const JMS_ID_PREFIX = /^ID:(AMQP_(NO_PREFIX|STRING|UUID|ULONG):)?/;
/** Replies are passed on as they come, so this bounds only what is on its way. */
const REPLY_PREFETCH = 10_000;
const FLAGS = Object.values(ReplyFlag);
/** Ends the send of a request that was given up, or that is to go again with another reply address. */
const CALLED_OFF = new ClosedError('The request was called off');

/** A request as it goes out on one subscription, in memory of its own. */
export interface PreparedRequest {
  id: string;
  outgoing: Outgoing;
  /** The check of its contract, if that takes time. */
  checking?: Promise<unknown>;
}

/** How long a request waits for each reply. */
export function requestTimeoutOf(runtime: AmqpRuntime, options: Outgoing['options']): number {
  return options?.timeout ?? runtime.options.requestTimeout ?? 30_000;
}

/** A request, from its subscription until its last reply. */
class Request extends Expiring implements SendObserver {
  /** The send, until the broker has confirmed it. A delayed one is reached only by its signal. */
  unconfirmed: { sender: Sender; send: PendingSend } | AbortController | undefined = undefined;
  wasDispatched = false;
  /** Whether its subscription has yet to return. Its caller hears nothing until then. */
  isStarting = true;
  /** How many values of its stream have come. One that is sent again counts once. */
  private valueCount = 0;
  /** Replies that go through an asynchronous deserializer keep their order by this. */
  reading: Promise<void> | undefined = undefined;
  observer: SendObserver = this;

  constructor(
    private readonly requester: Requester,
    readonly id: string,
    readonly pattern: string,
    readonly place: Place,
    readonly outgoing: Outgoing,
    readonly timeout: number,
    readonly callback: (packet: WritePacket) => void,
  ) {
    super();
  }

  /** An envelope says only in its body whether more follows. */
  get mayBeStream(): boolean {
    return this.valueCount > 0 || this.place.hasEnvelope;
  }

  resolve(): void {
    this.unconfirmed = undefined;
  }

  reject(error: unknown): void {
    this.unconfirmed = undefined;
    if (error !== CALLED_OFF) this.requester.fail(this, error);
  }

  tellSoon(packet: WritePacket): void {
    onMicrotask(() => this.callback(packet));
  }

  /** Unless it has gone out already, it never does. */
  callOffSend(): void {
    const { unconfirmed } = this;
    if (unconfirmed instanceof AbortController) unconfirmed.abort(CALLED_OFF);
    else unconfirmed?.sender.cancel(unconfirmed.send, CALLED_OFF);
  }

  /** Throws if a value before this one is missing. A reply can be lost on its way, or be dropped here unread. */
  noteValue({ message }: Delivery): void {
    const index = Number(message.messageAnnotations?.[REPLY_INDEX] ?? 0);
    if (index > this.valueCount) {
      throw new DeliveryLostError(
        `Reply ${this.valueCount + 1} to ${quoted(this.pattern)} is missing from its stream: it was lost on its way, could not be read, or exceeds maxMessageSize`,
      );
    }
    if (index === this.valueCount) this.valueCount++;
  }

  onDeadline(): void {
    const cause = this.requester.outage;
    const why = cause?.message ?? this.requester.connection.blockage;
    const state =
      this.wasDispatched && !this.unconfirmed
        ? 'The broker has the request: check that a service handles the pattern'
        : `The broker has not taken the request${why ? `: ${why}` : ''}`;
    this.requester.end(this, {
      err: new TimeoutError(`No reply to ${quoted(this.pattern)} came within ${this.timeout} ms. ${state}`, { cause }),
    });
  }
}

/** Sends requests and matches the replies, which all come through one temporary queue. */
export class Requester {
  private readonly receiver: Receiver;
  private pending = new Map<string, Request>();
  private sinceRenewal = 0;
  /** From then on, what looks like a single reply may be the end of a stream. */
  private mayHaveLostReplies = false;
  private idle: Deferred<void> | undefined = undefined;

  constructor(
    private readonly runtime: AmqpRuntime,
    readonly connection: Connection,
    private readonly onUnmatched: (correlationId: string | undefined) => void,
  ) {
    this.receiver = connection.createReceiver(undefined, {
      prefetch: REPLY_PREFETCH,
      // The queue goes with this process, so an unsettled reply could never come again.
      senderSettleMode: 'settled',
      oversized: 'discard',
      onStateChange: (state) => this.onStateChange(state),
    });
    this.receiver.listen((delivery) => this.onReply(delivery));
  }

  get isUsable(): boolean {
    return this.receiver.state !== 'failed' && this.receiver.state !== 'closed';
  }

  get outage(): Error | undefined {
    return this.connection.error ?? this.receiver.error;
  }

  whenIdle(): Promise<void> {
    return this.pending.size === 0 ? Promise.resolve() : (this.idle ??= deferred()).promise;
  }

  /** Returns how to give the request up. `timeLeft` is for its first reply, if a wait has used up a part of that time. */
  request(
    pattern: string,
    place: Place,
    { id: ownId, outgoing }: PreparedRequest,
    callback: (packet: WritePacket) => void,
    timeLeft?: number,
  ): () => void {
    const { message, options } = outgoing;
    const dueTime = dueTimeOf(options);
    message.messageId ??= ownId;
    if (place.hasEnvelope) message.correlationId = ownId;
    // One from the message defaults would be the same for all requests.
    else if (this.runtime.options.messageDefaults.correlationId !== undefined)
      message.correlationId ??= message.messageId;
    const id = idText(message.correlationId ?? message.messageId);
    if (this.pending.has(id))
      throw new SendError(`A request to ${quoted(pattern)} has the id of another that is still open`);
    const request = new Request(
      this,
      id,
      pattern,
      place,
      outgoing,
      requestTimeoutOf(this.runtime, options),
      inPresentContext(callback),
    );
    this.connection.withDefaults(message);
    if (this.runtime.options.instrumentation) {
      request.observer = observed(
        this.runtime,
        { pattern, destination: destinationOf(place.address), message },
        request,
        'request',
      );
    }
    this.remember(request);
    const wait = dueTime ? options!.delay || Math.max(0, dueTime.getTime() - Date.now()) : 0;
    const firstReplyWithin = (timeLeft ?? request.timeout) + wait;
    if (this.runtime.options.expireRequests) expireAfter(message, firstReplyWithin);
    this.connection.watchDeadline(request, firstReplyWithin);
    if (this.receiver.state === 'open') this.dispatch(request);
    request.isStarting = false;
    return () => this.end(request, undefined);
  }

  /** Nest's observer takes a falsy error for no error, and a deserializer can throw one. */
  fail(request: Request, error: unknown): void {
    this.end(request, { err: error || new DecodeError(`A reply to ${quoted(request.pattern)} could not be read`) });
  }

  /** Forgets a request, with a last word for its caller. One that has not gone out by now never will. */
  end(request: Request, packet: WritePacket | undefined): void {
    if (this.pending.get(request.id) !== request) return;
    this.pending.delete(request.id);
    request.cancelDeadline();
    const { unconfirmed } = request;
    if (unconfirmed && (unconfirmed instanceof AbortController || !unconfirmed.send.isInFlight)) request.callOffSend();
    // No sender has it, so none would tell the instrumentation that its send is over.
    if (!request.wasDispatched) request.observer.reject(packet?.err ?? CALLED_OFF);
    if (packet && request.isStarting) request.tellSoon(packet);
    else if (packet) request.callback(packet);
    if (this.pending.size > 0 || !this.idle) return;
    this.idle.resolve();
    this.idle = undefined;
  }

  /** An old Map's discarded tables keep every later request alive until a full garbage collection, so it is kept young. */
  private remember(request: Request): void {
    if (++this.sinceRenewal > 256 + 2 * this.pending.size) {
      this.pending = new Map(this.pending);
      this.sinceRenewal = 0;
    }
    this.pending.set(request.id, request);
  }

  private dispatch(request: Request): void {
    const { place, outgoing } = request;
    const address = this.receiver.address!;
    // An AMQP 0-9-1 responder takes only a bare queue name.
    outgoing.message.replyTo = place.hasEnvelope ? decodeURIComponent(address.replace(/^\/queues\//, '')) : address;
    request.wasDispatched = true;
    try {
      const sender = this.connection.senderTo(place.address, place.key);
      const { message, options } = outgoing;
      const delayed = options?.delay || options?.deliverAt ? new AbortController() : undefined;
      const send = sender.dispatch(
        message,
        request.observer,
        delayed ? { ...options, signal: delayed.signal } : options,
      );
      request.unconfirmed = send && !send.isDone ? { sender, send } : delayed;
    } catch (error) {
      request.observer.reject(error);
    }
  }

  private onStateChange(state: LinkState): void {
    const cause = this.receiver.error;
    // Requests outlast the link only where the queue does.
    if (state === 'recovering' && this.runtime.options.replyQueue) this.mayHaveLostReplies = true;
    for (const request of [...this.pending.values()]) {
      // The failure of one may have made its caller give up another.
      if (this.pending.get(request.id) !== request) continue;
      if (state === 'open') {
        if (!request.wasDispatched) this.dispatch(request);
      } else if (state !== 'recovering') {
        const err = cause ?? new ClosedError(`The client was closed before ${quoted(request.pattern)} was answered`);
        if (state === 'failed') this.failAfterReplies(request, err);
        else this.end(request, { err });
      } else if (request.unconfirmed) {
        request.wasDispatched = false;
        request.callOffSend();
      } else if (request.wasDispatched && this.receiver.address !== this.runtime.options.replyQueue) {
        const problem = `The reply queue was lost before ${quoted(request.pattern)} was answered; the request may still be handled`;
        this.failAfterReplies(request, new ConnectionError(`${problem}: ${cause?.message}`, { cause }));
      }
    }
  }

  /** Replies that have come and are still being read go first, and the last may be among them. */
  private failAfterReplies(request: Request, error: Error): void {
    if (request.reading) request.reading = request.reading.then(() => this.fail(request, error));
    else this.fail(request, error);
  }

  /** A reply for nobody is normal: its caller has timed out or unsubscribed. */
  private onReply(delivery: Delivery): void {
    if (!delivery.isRemotelySettled) delivery.accept().catch(ignore);
    let request: Request | undefined;
    try {
      const message = delivery.readEssentials();
      const id = idText(message.correlationId);
      request = this.pending.get(id) ?? this.pending.get(id.replace(JMS_ID_PREFIX, ''));
      if (!request) return this.onUnmatched(message.correlationId === undefined ? undefined : id);
      request.unconfirmed = undefined;
      const flags = delivery.findApplicationProperties(FLAGS);
      const isSet = (flag: string): boolean => flags !== undefined && (flags[flag] === true || flags[flag] === 'true');
      const isLast = !isSet(ReplyFlag.more);
      if (!isLast || this.mayHaveLostReplies || request.mayBeStream) request.noteValue(delivery);
      const field = isSet(ReplyFlag.error) ? 'err' : 'response';
      const isEmpty = isSet(ReplyFlag.empty);
      if (request.reading || (!isEmpty && needsPacket(this.runtime, message, request.place.hasEnvelope))) {
        return this.readInTurn(request, isEmpty ? undefined : delivery, field, isLast);
      }
      const value = isEmpty ? undefined : this.runtime.payloads.read(message, request.pattern);
      this.pass(request, field === 'err' ? { err: value } : { response: value }, field === 'err', isLast);
    } catch (error) {
      if (request) return this.fail(request, error);
      this.mayHaveLostReplies = true;
      this.runtime.reporter.report({ error, scope: 'decode', action: 'none' });
    }
  }

  private readInTurn(
    request: Request,
    delivery: Delivery | undefined,
    field: 'response' | 'err',
    isLast: boolean,
  ): void {
    const read = async (): Promise<void> => {
      const packet = delivery ? await toReplyPacket(this.runtime, delivery.message, request.pattern, field) : {};
      this.pass(
        request,
        packet,
        field === 'err' || Boolean(packet.err),
        request.place.hasEnvelope ? packet.isDisposed === true : isLast,
      );
    };
    request.reading = (request.reading ?? Promise.resolve())
      .then(() => inCleanContext(read))
      .catch((error: unknown) => this.fail(request, error));
  }

  private pass(request: Request, packet: Packet, isError: boolean, isLast: boolean): void {
    const { err, response } = packet as { err?: unknown; response?: unknown };
    // Nest's observer takes a falsy error for no error.
    if (isError) return this.end(request, { err: err || response || { status: 'error', message: err } });
    if (isLast) return this.end(request, { response, isDisposed: true });
    if (this.pending.get(request.id) !== request) return;
    this.connection.watchDeadline(request, request.timeout);
    request.callback({ response });
  }
}
