import { EncodeError, type AmqpError } from '../../codec/errors.js';
import { BATCH_MESSAGE_FORMAT, encodeBatches } from '../../codec/message-batch.js';
import { encodeFooter, encodeMessage, encodeMessageHead } from '../../codec/message-writer.js';
import type { Message } from '../../codec/message.js';
import { NO_BYTES } from '../../codec/views.js';
import { sizeLimitOf } from '../../engine/link-endpoint.js';
import type { SenderLink } from '../../engine/sender-link.js';
import type { SenderSettleMode, Target } from '../../frames/performatives.js';
import type { Deadlines } from '../../timing/deadlines.js';
import { finishesWithin, type WaitOptions } from '../../timing/waiting.js';
import { describeAddress, isQueue, type NodeAddress } from '../address.js';
import type { ConnectionKeeper } from '../connecting/connection-keeper.js';
import type { PhysicalConnection } from '../connecting/physical-connection.js';
import { ConfigurationError, SendBufferFullError, UnsupportedError } from '../errors.js';
import { asSender } from '../links/attachment.js';
import { Link, type LinkOptions, type PlannedLink } from '../links/link.js';
import type { MessageDefaults } from './message-defaults.js';
import { PendingSend, type SendObserver, type SendOptions } from './pending-send.js';
import { SendBuffer } from './send-buffer.js';
import type { SendingDialect } from './sending-dialect.js';
import { StreamedSend, type BodySource } from './streamed-send.js';

/** Options of `openSender`. */
export interface SenderOptions extends LinkOptions {
  /** `settled` sends everything at most once, `mixed` lets each send choose. Default: `unsettled`. */
  settleMode?: SenderSettleMode;
  /** Fields that replace those of the dialect's target. */
  target?: Target;
}

/** How to send a streamed message. `timeout` bounds each pause rather than the whole. */
export interface SendStreamOptions extends Omit<SendOptions, 'delay' | 'deliverAt'> {
  /** Called after the last chunk, so that the footer can hold a checksum. Default: the message's `footer`. */
  footer?: () => Record<string, unknown>;
}

/** What a sender needs from its connection. */
export interface SenderHost {
  readonly keeper: ConnectionKeeper<SendingDialect>;
  readonly deadlines: Deadlines;
  readonly defaults: MessageDefaults;
  senderTo(address: NodeAddress): Sender;
}

/** Sends to one address. Messages wait for credit and through outages, and keep their order. */
export class Sender extends Link<SenderLink> {
  /** @internal */
  declare readonly keeper: ConnectionKeeper<SendingDialect>;
  /** @internal */
  declare physical: PhysicalConnection<SendingDialect> | undefined;
  private readonly buffer: SendBuffer;
  private readonly scheduling = new Set<Promise<void>>();

  /** @internal */
  constructor(
    private readonly connection: SenderHost,
    private readonly node: NodeAddress | undefined,
    private readonly options: SenderOptions,
  ) {
    super(connection.keeper, node ? `to ${describeAddress(node)}` : 'to the anonymous relay', options);
    this.buffer = new SendBuffer(this, connection.deadlines);
  }

  /** The target's address, as the broker gave it. */
  get address(): string | undefined {
    return this.remote?.target?.address;
  }

  /** How many messages have no outcome yet. */
  get pending(): number {
    return this.buffer.count + this.scheduling.size;
  }

  /** Resolves when the broker has accepted the message. One without `messageId` gets one, and keeps it if sent again. */
  send(message: Message, options?: SendOptions): Promise<void> {
    return new Promise((resolve, reject) => {
      this.dispatch(this.connection.defaults.applyTo(message), { resolve, reject }, options);
    });
  }

  /** @internal Sends without the message defaults, which could give a dead letter an expiry. */
  sendAsItIs(message: Message, options?: SendOptions): Promise<void> {
    return new Promise((resolve, reject) => this.dispatch(message, { resolve, reject }, options));
  }

  /** Sends bytes that are an encoded message already, or are in another `messageFormat`. */
  sendEncoded(payload: Buffer, options?: Omit<SendOptions, 'delay' | 'deliverAt'>): Promise<void> {
    return new Promise((resolve, reject) => {
      this.enqueue(new PendingSend(this.buffer, payload, undefined, { resolve, reject }, options));
    });
  }

  /** Sends a body as it is read, and aborts the delivery if reading fails. Once begun, it is not sent again. */
  sendStream(message: Omit<Message, 'body'>, body: BodySource, options: SendStreamOptions = {}): Promise<void> {
    const { settings } = this.keeper;
    return new Promise((resolve, reject) => {
      const head = this.connection.defaults.applyTo(message);
      const send = new StreamedSend(this.buffer, encodeMessageHead(head, settings), head, { resolve, reject }, options);
      const isSettled = options.settled ?? this.options.settleMode === 'settled';
      send.hooks = {
        body,
        footer: () => {
          const footer = options.footer?.() ?? head.footer;
          return footer ? encodeFooter(footer, settings) : NO_BYTES;
        },
        onProgress: () => this.buffer.renewDeadline(send),
        onWritten: () => (isSettled ? this.buffer.finish(send) : this.buffer.pump()),
        onError: (error) => this.buffer.finish(send, error ?? new EncodeError('The body stream failed')),
      };
      this.enqueue(send);
    });
  }

  /** Sends messages in the batch format of Azure's brokers, split at the size limit. Each batch is atomic. */
  async sendBatch(
    messages: readonly Message[],
    options: Omit<SendOptions, 'delay' | 'deliverAt' | 'tag'> = {},
  ): Promise<void> {
    const { settings } = this.keeper;
    const { dialect } = await this.keeper.whenUp({ timeout: settings.sendTimeout, ...options });
    if (!dialect.features.batches) throw new UnsupportedError(`${dialect.name} does not read the batch message format`);
    const limit = Math.min(sizeLimitOf(this.remote), settings.maxMessageSize);
    const complete = messages.map((message) => this.connection.defaults.applyTo(message));
    const batchOptions = { ...options, messageFormat: BATCH_MESSAGE_FORMAT };
    await Promise.all(encodeBatches(complete, limit, settings).map((batch) => this.sendEncoded(batch, batchOptions)));
  }

  /** @internal Sends a message that has its defaults. It throws what goes wrong at once; the rest goes to the observer. */
  dispatch(message: Message, observer: SendObserver, options?: SendOptions): PendingSend | undefined {
    if (options && (options.delay || options.deliverAt)) return void this.schedule(message, observer, options);
    const toCheck =
      (message.messageAnnotations ?? message.deliveryAnnotations ?? message.footer ?? message.applicationProperties)
        ? message
        : undefined;
    const send = new PendingSend(this.buffer, encodeMessage(message, this.keeper.settings), toCheck, observer, options);
    send.ownsPayload = true;
    this.enqueue(send);
    return send;
  }

  /** @internal Fails a send that has no outcome yet. One that has not gone out by then never does. */
  cancel(send: PendingSend, reason: unknown): void {
    this.buffer.finish(send, reason);
  }

  /** @internal RabbitMQ does not tell an idle sender that its queue was deleted. A new attach declares it again. */
  onReleased(error: AmqpError): void {
    if (this.node && isQueue(this.node) && this.physical?.dialect.features.releasesIfMissing) this.restart(error);
  }

  /** @internal */
  async whenIdle(): Promise<void> {
    await Promise.all(this.scheduling);
    await this.buffer.whenEmpty();
  }

  /** @internal */
  protected async plan(physical: PhysicalConnection<SendingDialect>): Promise<PlannedLink<SenderLink>> {
    const { dialect } = physical;
    if (!this.node && !dialect.features.anonymousRelay) {
      throw new UnsupportedError(`${dialect.name} has no anonymous relay: open a sender with an address`);
    }
    const plan = this.node ? await dialect.target(this.node) : { fields: { target: {} } };
    const target = { ...plan.fields.target, ...this.options.target };
    const fields = { source: {}, ...plan.fields, target, sndSettleMode: this.options.settleMode ?? 'unsettled' };
    return { ...plan, fields, create: asSender };
  }

  /** @internal */
  protected onAttached(link: SenderLink): void {
    this.buffer.attach(link, this.physical!);
  }

  /** @internal */
  protected onDetached(error: AmqpError, link: SenderLink): void {
    this.buffer.detach(error, link);
  }

  /** @internal */
  protected async wrapUp(options: WaitOptions): Promise<void> {
    await finishesWithin(this.whenIdle(), options);
  }

  /** @internal */
  protected onFinished(error: AmqpError): void {
    this.buffer.failAll(error);
  }

  private enqueue(send: PendingSend): void {
    const { refusal } = this;
    if (refusal) throw refusal;
    if (send.options) this.checkOptions(send.options);
    this.buffer.add(send);
  }

  private checkOptions({ settled, tag }: SendOptions): void {
    const { settleMode = 'unsettled' } = this.options;
    if (settled !== undefined && settleMode !== 'mixed' && settled !== (settleMode === 'settled')) {
      throw new ConfigurationError(
        `settled: ${settled} needs a sender with settleMode 'mixed'; this one is '${settleMode}'`,
      );
    }
    if (tag && tag.length > 32) throw new ConfigurationError('A delivery tag has at most 32 bytes');
  }

  /** Lets the dialect turn a delay into an annotation, or into a detour through other queues. */
  private schedule(message: Message, observer: SendObserver, { delay, deliverAt, ...options }: SendOptions): void {
    const time = deliverAt ? new Date(deliverAt) : new Date(Date.now() + delay!);
    if ((deliverAt && delay) || Number.isNaN(time.getTime()) || (delay !== undefined && !(delay >= 0))) {
      throw new ConfigurationError('Give either delay, as milliseconds from now, or deliverAt, as a valid Date');
    }
    const { node, keeper } = this;
    if (!node) throw new UnsupportedError('A delayed message needs a sender with an address');
    if (this.refusal) throw this.refusal;
    if (this.scheduling.size >= keeper.settings.maxBufferedMessages) {
      throw new SendBufferFullError(
        `The send buffer is full: ${this.scheduling.size} delayed messages ${this.label} are unconfirmed`,
      );
    }
    options.transaction?.beginSend(keeper);
    const work = (async (): Promise<void> => {
      const { dialect } = await keeper.whenUp({ timeout: keeper.settings.sendTimeout, ...options });
      const planned = time.getTime() > Date.now() ? await dialect.schedule(message, node, time) : { message };
      const sender = planned.via ? this.connection.senderTo(planned.via) : this;
      await sender.sendAsItIs(planned.message, options);
    })();
    const settle = (error?: unknown): void => {
      this.scheduling.delete(tracked);
      options.transaction?.endSend(error);
      if (error === undefined) observer.resolve();
      else observer.reject(error);
    };
    const tracked: Promise<void> = work.then(() => settle(), settle);
    this.scheduling.add(tracked);
  }
}
