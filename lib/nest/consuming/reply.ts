import type { Connection } from '../../client/index.js';
import type { SendObserver } from '../../client/internal.js';
import { EncodeError } from '../../codec/errors.js';
import type { Message } from '../../codec/message.js';
import { mergeEntries } from '../../codec/typing.js';
import { NO_BYTES } from '../../codec/views.js';
import { encodePayload } from '../../payload/payload-encoder.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import { INTERNAL_ERROR } from '../errors/error-replies.js';
import { ReplyFlag, toOutgoing, type Packet } from '../packets.js';
import { observed } from '../producing/observed-send.js';
import type { TransactionScope, Transmit } from '../transactions/transaction-scope.js';
import type { Job } from './job.js';

export interface ReplyChannel {
  readonly runtime: AmqpRuntime;
  readonly connection: Connection;
  readonly hasEnvelope: boolean;
}

/** The replies to one attempt at a request, in order, until the broker has answered for each. */
export class Reply implements SendObserver {
  /** Why a reply could not be sent. */
  failure: { error: unknown } | undefined = undefined;
  /** Whether the caller may have seen a value, so that another attempt would repeat it. */
  hasBegun = false;
  scope: TransactionScope | undefined = undefined;
  /** Stops the handler's stream. */
  onFailure: (() => void) | undefined = undefined;
  private pending = 0;
  private onSent: (() => void) | undefined = undefined;
  /** The latest value, held for one turn of the event loop in case it is the last. */
  private latest: { value: unknown } | undefined = undefined;

  constructor(
    private readonly channel: ReplyChannel,
    private readonly job: Job,
  ) {}

  next(value: unknown): void {
    this.flush();
    const latest = (this.latest = { value });
    setImmediate(() => this.latest === latest && this.flush());
  }

  /** Ends the stream with its held value, or with this one. */
  end(value: unknown = this.latest?.value): void {
    this.latest = undefined;
    this.send({ response: value, isDisposed: true }, 'response');
  }

  /** Sends the held value. */
  flush(): void {
    const { latest } = this;
    this.latest = undefined;
    if (latest) this.send({ response: latest.value }, 'response');
  }

  /** Forgets the held value, as the attempt that made it has failed. */
  discard(): void {
    this.latest = undefined;
  }

  /** Ends the stream with an error. That is never part of a transaction, which has rolled back by then. */
  fail(err: unknown): void {
    this.flush();
    this.scope = this.failure = undefined;
    this.send({ err: err ?? INTERNAL_ERROR, isDisposed: true }, 'err');
    if ((this.failure as Reply['failure'])?.error instanceof EncodeError && err !== INTERNAL_ERROR)
      this.fail(INTERNAL_ERROR);
  }

  whenSent(callback: () => void): void {
    if (this.pending === 0) callback();
    else this.onSent = callback;
  }

  resolve(): void {
    if (--this.pending > 0) return;
    const { onSent } = this;
    this.onSent = undefined;
    onSent?.();
  }

  reject(error: unknown): void {
    this.failure ??= { error };
    this.scope?.markRollbackOnly(error);
    this.onFailure?.();
    this.resolve();
  }

  private send(packet: Packet, field: 'response' | 'err'): void {
    if (this.failure) return;
    const { runtime, connection } = this.channel;
    let observer: SendObserver | undefined;
    this.pending++;
    this.hasBegun ||= !this.scope;
    try {
      const message = connection.withDefaults(this.toMessage(packet, field));
      if (runtime.options.instrumentation) {
        observer = observed(
          runtime,
          { pattern: this.job.pattern, destination: undefined, message, request: this.job.readableMessage },
          this,
        );
      }
      const replyTo = this.job.essentials!.replyTo!;
      if (!this.scope) return connection.reply(replyTo, message, observer ?? this);
      const transmit: Transmit = (each, options) => connection.reply(replyTo, message, each, options);
      this.scope.submit(runtime, transmit, observer ?? this, undefined);
    } catch (error) {
      (observer ?? this).reject(error);
    }
  }

  private toMessage(packet: Packet, field: 'response' | 'err'): Message {
    const { runtime, hasEnvelope } = this.channel;
    const { essentials, delivery } = this.job;
    const correlationId = essentials!.correlationId ?? essentials!.messageId ?? delivery.readMessageId();
    const isEmpty = packet[field] === undefined;
    if (runtime.options.serializer) packet.id = correlationId;
    const message =
      isEmpty && !hasEnvelope
        ? Object.assign(encodePayload(NO_BYTES), { contentType: undefined })
        : toOutgoing(runtime, packet, field, hasEnvelope).message;
    message.correlationId = correlationId;
    if (!hasEnvelope && (isEmpty || field === 'err' || !packet.isDisposed)) {
      message.applicationProperties = mergeEntries(message.applicationProperties, {
        [ReplyFlag.more]: !packet.isDisposed || undefined,
        [ReplyFlag.error]: field === 'err' || undefined,
        [ReplyFlag.empty]: isEmpty || undefined,
      });
    }
    return message;
  }
}
