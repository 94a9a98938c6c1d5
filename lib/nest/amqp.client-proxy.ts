import { Logger } from '@nestjs/common';
import { ClientProxy, type ReadPacket, type WritePacket } from '@nestjs/microservices';
import { lastValueFrom, Observable, type Subscriber } from 'rxjs';
import {
  ConfigurationError,
  redriveDeadLetters,
  TransactionError,
  type Address,
  type Connection,
  type RedriveOptions,
} from '../client/index.js';
import { checkOptions, fixMessage, toNodeAddress, type SendObserver } from '../client/internal.js';
import type { Message } from '../codec/message.js';
import { quoted, tryReading } from '../codec/printable.js';
import { mergeEntries } from '../codec/typing.js';
import { inPresentContext } from '../timing/async-context.js';
import { afterMicrotasks, onMicrotask } from '../timing/clock.js';
import { budget, deferred, finishesWithin, type WaitOptions } from '../timing/waiting.js';
import { destinationOf, type Place } from './address-book.js';
import { FLOW_RULES, type AmqpOptions } from './amqp.options.js';
import { AmqpRecord } from './amqp.record-builder.js';
import { AmqpRuntime, type AmqpEvents, type AmqpStatus } from './amqp.runtime.js';
import { observeDeliveries, type AmqpDelivery, type ObserveOptions } from './consuming/delivery-stream.js';
import { ObservedLinks } from './consuming/observed-links.js';
import {
  isContract,
  wrongMethodFor,
  type DataFor,
  type EventContract,
  type PlainPattern,
  type RequestContract,
} from './contracts/contract.js';
import { checkDeparture } from './contracts/departures.js';
import { emitThrough, requestThrough } from './contracts/gated-sends.js';
import { ReplyChecks } from './contracts/reply-checks.js';
import type { Schema } from './contracts/schema.js';
import { SendGate } from './contracts/send-gate.js';
import { TRANSACTION_RULES } from './decorators/consumer.decorators.js';
import { toOutgoing, type Outgoing, type Packet } from './packets.js';
import { Emission } from './producing/emission.js';
import { FixedRequest } from './producing/fixed-request.js';
import { observed } from './producing/observed-send.js';
import { Requester, requestTimeoutOf, type PreparedRequest } from './producing/requester.js';
import { currentTransaction, outsideTransaction } from './transactions/current-transaction.js';
import { databaseOf } from './transactions/runtime-database.js';
import { scopeFor } from './transactions/transaction-modes.js';
import type { TransactionOptions, TransactionScope } from './transactions/transaction-scope.js';

/** Nest 12's hook for tracing tools, which Nest 11 does not have. */
interface Dispatching {
  onDispatchHook?: (packet: Packet) => void;
}

const FIXED = Symbol('the request as it was at the call');
type SendPacket = ReadPacket<unknown> & { [FIXED]?: ReadPacket<unknown> & { request: FixedRequest } };

/** `concatMap` recurses for each waiting Observable that ends at its subscription, and hangs once the stack is full. */
function failSoon(subscriber: Subscriber<unknown>, error: unknown): void {
  onMicrotask(() => subscriber.error(error));
}

/** Emits events and sends requests. It connects on first use. */
export class AmqpClientProxy extends ClientProxy<AmqpEvents> {
  private readonly runtime: AmqpRuntime;
  private readonly gate: SendGate;
  private readonly replyChecks = new ReplyChecks();
  private readonly observedLinks = new ObservedLinks();
  /** The ends of the transactions that are under way. */
  private readonly transactions = new Set<Promise<void>>();
  private requester: Requester | undefined = undefined;
  private unmatchedReplies = 0;

  constructor(options: AmqpOptions);
  /** @internal */
  constructor(runtime: AmqpRuntime);
  constructor(options: AmqpOptions | AmqpRuntime) {
    super();
    this.runtime = options instanceof AmqpRuntime ? options : new AmqpRuntime(options);
    this.gate = new SendGate(this.runtime.options);
    this.runtime.on('status', (status: AmqpStatus) => this._status$.next(status));
  }

  // Narrowed here rather than by the type parameter, which would keep this class from being a plain ClientProxy.
  override get status(): Observable<AmqpStatus> {
    return super.status as Observable<AmqpStatus>;
  }

  /**
   * Connects now rather than on first use. It also reopens a client that was closed. Rejects with ConnectionError, or
   * the broker's refusal, once the error policy gives up; a later call tries anew.
   */
  connect(): Promise<Connection> {
    return this.runtime.connect();
  }

  /**
   * Waits for open transactions, emits and requests, up to `shutdownTimeout`, and closes. A module's connection is
   * shared with its server. What is still open then fails with ClosedError, and may have arrived all the same.
   */
  close(): Promise<void> {
    return this.closeWithin({ timeout: this.runtime.options.shutdownTimeout });
  }

  /** Listens for `connect`, `disconnect` or `error`, from now on and across reconnects. */
  override on<Event extends keyof AmqpEvents, Callback extends AmqpEvents[Event]>(
    event: Event,
    callback: Callback,
  ): void {
    this.runtime.on(event, callback);
  }

  /** The {@link Connection} underneath. Throws before the first `connect`, `listen` or send. */
  unwrap<Unwrapped = Connection>(): Unwrapped {
    return this.runtime.unwrap() as Unwrapped;
  }

  /**
   * Sends an event if it matches its contract. The result completes when the broker has accepted it, or fails with
   * ContractError. Its other failures are those of a plain pattern.
   */
  override emit<Event extends EventContract>(contract: Event, data: DataFor<Event>): Observable<void>;
  /**
   * Sends an event at once, and never throws. The result completes when the broker has accepted it. It fails with
   * EncodeError, MessageTooLargeError, SendError, LinkError, ConnectionError, ClosedError, or TimeoutError, after
   * which an event that had gone out may still arrive and one that had not never does.
   */
  override emit<Result = void, Input = unknown, Allowed = unknown>(
    pattern: PlainPattern<Allowed>,
    data: Input & NoInfer<Allowed>,
  ): Observable<Result>;
  override emit(target: unknown, data: unknown): Observable<unknown> {
    const { runtime } = this;
    const emission = new Emission(runtime, '');
    const scope = (emission.scope = currentTransaction());
    let observer: SendObserver = emission;
    try {
      const contract = isContract(target) ? target : undefined;
      const pattern = contract ? contract.pattern : target;
      const name = (emission.pattern = this.nameOf(pattern, data));
      if (contract?.kind === 'request') throw wrongMethodFor(contract);
      const place = runtime.addresses.placeOf(name);
      const { message, options } = this.toOutgoing({ pattern, data }, name, place);
      const { connection } = runtime;
      emission.message = connection.withDefaults(message);
      if (runtime.options.instrumentation) {
        observer = observed(runtime, { pattern: name, destination: destinationOf(place.address), message }, emission);
      }
      if (contract || this.gate.holdsUp(place.key)) fixMessage(message, runtime.options);
      const checking = contract && checkDeparture(runtime, contract.payload, { pattern: name, place, data, message });
      if (checking || this.gate.holdsUp(place.key))
        emitThrough(this.gate, runtime, { place, message, options }, { pattern: name, checking, scope }, observer);
      else if (scope) scope.submit(runtime, { place, message, options }, observer);
      else connection.senderTo(place.address, place.key).dispatch(message, observer, options);
    } catch (error) {
      observer.reject(error);
    }
    return emission;
  }

  /**
   * Sends a request if it matches its contract, and gives its replies if they do. Otherwise it fails with
   * ContractError. Its other failures are those of a plain pattern.
   */
  override send<Request extends RequestContract>(
    contract: Request,
    data: DataFor<Request>,
  ): Observable<Request['~types']['replyOutput']>;
  /**
   * Sends a request, as it is at this call, on each subscription, and gives its replies in order. Unsubscribing gives
   * it up. It fails with the handler's error, as `emit` does, or with TransactionError inside a transaction. After a
   * TimeoutError, or a ConnectionError for a lost reply queue, the request may have been handled or may still be.
   */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- the default of ClientProxy
  override send<Result = any, Input = unknown, Allowed = unknown>(
    pattern: PlainPattern<Allowed>,
    data: Input & NoInfer<Allowed>,
  ): Observable<Result>;
  override send(target: unknown, data: unknown): Observable<unknown> {
    const contract = isContract(target) ? target : undefined;
    if (contract?.kind === 'event')
      return new Observable((subscriber) => failSoon(subscriber, wrongMethodFor(contract)));
    const pattern = contract ? contract.pattern : target;
    const fixed = { pattern, data, request: this.fix({ pattern, data }, contract?.payload) };
    const replies = new Observable((subscriber) => {
      const packet: SendPacket = { pattern, data, [FIXED]: fixed };
      try {
        return this.publish(packet, this.createObserver(subscriber));
      } catch (error) {
        return failSoon(subscriber, error);
      }
    });
    if (!contract?.reply) return replies;
    const timeout = requestTimeoutOf(this.runtime, data instanceof AmqpRecord ? data.options : undefined);
    return this.replyChecks.apply(replies, contract.reply, this.nameOf(pattern, null), timeout);
  }

  /**
   * Runs `work` so that all its emits, however deep, take effect together when it returns, and none if it throws. In
   * the mode `database` it gets the library's transaction object, and is run again after a deadlock or a lost
   * connection. Rejects with what `work` threw, UnsupportedError where the broker lacks the mode,
   * TransactionRolledBackError, or TransactionInDoubtError if a commit went unanswered and so may have happened. In
   * the mode `deferred` a send that fails or times out leaves the others sent.
   */
  async transaction<Result, Transaction = unknown>(
    work: (transaction: Transaction) => Result | Promise<Result>,
    options: TransactionOptions = {},
  ): Promise<Result> {
    checkOptions(options, TRANSACTION_RULES, 'The transaction options');
    const outer = currentTransaction();
    const run = work as (transaction?: unknown) => Result | Promise<Result>;
    const isInDatabase = options.mode === 'database';
    if (outer?.takesNested)
      return outer.join(isInDatabase ? () => run(outer.databaseTransactionFor(this.runtime)) : run);
    // In the mode `database` each try has a scope of its own, and the last is the one that commits.
    let scope: TransactionScope | undefined;
    const runInScope = (...transaction: unknown[]): Result | Promise<Result> => {
      scope?.onOver(false);
      scope = currentTransaction();
      return run(...transaction);
    };
    const end = deferred();
    this.transactions.add(end.promise);
    try {
      const result = await (isInDatabase
        ? databaseOf(this.runtime, 'client.transaction').transact(runInScope)
        : scopeFor(this.runtime, options).run(runInScope, []));
      scope?.onOver(true);
      return result;
    } catch (error) {
      scope?.onOver(false);
      throw error;
    } finally {
      this.transactions.delete(end.promise);
      end.resolve();
    }
  }

  /** Runs `work` outside the current transaction: its emits go at once, and it may `send`. */
  outsideTransaction<Result>(work: () => Result): Result {
    const result = outsideTransaction(work);
    if (!(result instanceof Observable) || result instanceof Emission) return result;
    // A request goes out when it is subscribed to, which the caller may do later.
    return new Observable((subscriber) => {
      // What follows from its result is the caller's work again, and so part of the caller's transaction.
      const observer = {
        next: inPresentContext((value) => subscriber.next(value)),
        error: inPresentContext((error) => subscriber.error(error)),
        complete: inPresentContext<void>(() => subscriber.complete()),
      };
      return outsideTransaction(() => result.subscribe(observer));
    }) as Result;
  }

  /**
   * Receives from a pattern's address, or any other, while subscribed. Settle each delivery: credit follows that.
   * Throws ConfigurationError for a wrong address or option, and fails once the error policy gives up on the link.
   * What is unsettled at the end goes back to the broker.
   */
  observe<Data = unknown>(
    patternOrAddress: string | Exclude<Address, string>,
    options: ObserveOptions = {},
  ): Observable<AmqpDelivery<Data>> {
    checkOptions(options, { prefetch: FLOW_RULES.prefetch }, 'The observe options');
    return observeDeliveries(this.runtime, this.addressOf(patternOrAddress), options, this.observedLinks);
  }

  /**
   * Moves the dead letters of a pattern, or of an address, back to it. Returns how many. Rejects with
   * ConfigurationError if there is no dead-letter queue or a filter would drop some, or as `emit` does. Each is then moved
   * or still there, and after a timeout can be both. What it cannot move is reported to the error hooks.
   */
  async redriveDeadLetters(
    patternOrAddress: string | Exclude<Address, string>,
    options?: RedriveOptions,
  ): Promise<number> {
    return redriveDeadLetters(this.runtime.connection, this.addressOf(patternOrAddress), options);
  }

  /** Counts since the start. A reply is unmatched if its caller has left, or if its correlation id is not a request's. */
  stats(): { unmatchedReplies: number } {
    return { unmatchedReplies: this.unmatchedReplies };
  }

  /** @internal */
  async closeWithin({ timeout = 0 }: WaitOptions): Promise<void> {
    const timeLeft = budget(timeout);
    // The code that awaits a result gets its turn, however deep it is, and may emit.
    const waitFor = async (work: Promise<unknown>): Promise<void> => {
      await finishesWithin(work, timeLeft());
      await new Promise<void>(afterMicrotasks);
    };
    // Not those that begin later, of which there may be no end.
    if (this.transactions.size > 0) await waitFor(Promise.all(this.transactions));
    if (!this.gate.isEmpty) await waitFor(this.gate.whenEmpty());
    if (this.requester) await waitFor(this.requester.whenIdle());
    if (!this.replyChecks.isEmpty) await waitFor(this.replyChecks.whenEmpty());
    if (this.observedLinks.size > 0) await waitFor(this.observedLinks.windDown());
    // The subscriber of a reply or of a delivery may have emitted.
    if (!this.gate.isEmpty) await waitFor(this.gate.whenEmpty());
    this.replyChecks.close();
    this.gate.close();
    await this.runtime.close(timeLeft());
  }

  protected publish(packet: ReadPacket, callback: (packet: WritePacket) => void): () => void {
    const name = this.nameOf(packet.pattern, packet.data);
    if (currentTransaction()?.hasEnded === false) {
      throw new TransactionError(
        `send(${quoted(name)}) inside a transaction could never be answered, as the request would go out only with the commit. Use client.outsideTransaction()`,
      );
    }
    // A subclass may publish a packet of its own.
    const fixed = (packet as SendPacket)[FIXED];
    const isAsFixed = fixed && fixed.pattern === packet.pattern && fixed.data === packet.data;
    const request = (isAsFixed ? fixed.request : this.fix(packet, undefined)).take();
    const place = this.runtime.addresses.placeOf(name);
    if (!request.checking && !this.gate.holdsUp(place.key))
      return this.usableRequester().request(name, place, request, callback);
    const start = (timeLeft: number | undefined): (() => void) =>
      this.usableRequester().request(name, place, request, callback, timeLeft);
    return requestThrough(this.gate, this.runtime, { pattern: name, place, request }, start, callback);
  }

  protected dispatchEvent<Result>({ pattern, data }: ReadPacket): Promise<Result> {
    return lastValueFrom(this.emit<Result>(pattern as unknown, data));
  }

  private usableRequester(): Requester {
    const { connection } = this.runtime;
    if (!this.requester?.isUsable || this.requester.connection !== connection) {
      this.requester = new Requester(this.runtime, connection, (id) => this.onUnmatchedReply(id));
    }
    return this.requester;
  }

  private fix({ pattern, data }: { pattern: unknown; data: unknown }, schema: Schema | undefined): FixedRequest {
    const { addresses, options } = this.runtime;
    const check =
      schema &&
      ((message: Message): Promise<unknown> | undefined => {
        const name = this.nameOf(pattern, data);
        return checkDeparture(this.runtime, schema, { pattern: name, place: addresses.placeOf(name), data, message });
      });
    const encode = (id: string): PreparedRequest => {
      const name = this.nameOf(pattern, data);
      const place = addresses.placeOf(name);
      const outgoing = this.toOutgoing({ pattern, data, id }, name, place);
      const { message } = outgoing;
      const isOnlyJson = !outgoing.options && !message.applicationProperties && typeof message.body === 'string';
      if (!isOnlyJson) fixMessage(message, options);
      return { id, outgoing, checking: check?.(message) };
    };
    const hasIdInBody = (): boolean =>
      options.serializer !== undefined || addresses.placeOf(this.nameOf(pattern, data)).hasEnvelope;
    return new FixedRequest(encode, hasIdInBody, check);
  }

  private onUnmatchedReply(correlationId: string | undefined): void {
    this.unmatchedReplies++;
    const which = correlationId === undefined ? 'without a correlation id' : `to ${quoted(correlationId)}`;
    tryReading(() => Logger.debug(`A reply ${which} matches no open request, and is dropped`, 'AmqpTransport'));
  }

  private nameOf(pattern: unknown, data: unknown): string {
    if (pattern === undefined || pattern === null || pattern === '' || data === undefined) {
      throw new ConfigurationError('A message needs a pattern and a payload. For no payload, pass null or {}');
    }
    return typeof pattern === 'string' ? pattern : this.normalizePattern(pattern as string);
  }

  private addressOf(patternOrAddress: string | Exclude<Address, string>): Place['address'] {
    return typeof patternOrAddress === 'string'
      ? this.runtime.addresses.placeOf(patternOrAddress).address
      : toNodeAddress(patternOrAddress);
  }

  private toOutgoing(packet: Packet, name: string, place: Place): Outgoing {
    (this as unknown as Dispatching).onDispatchHook?.(packet);
    const outgoing = toOutgoing(this.runtime, packet, 'data', place.hasEnvelope);
    const { message } = outgoing;
    const { metadata } = packet as { metadata?: Record<string, unknown> };
    message.subject ??= name;
    if (metadata) message.applicationProperties = mergeEntries(metadata, message.applicationProperties);
    return outgoing;
  }
}
