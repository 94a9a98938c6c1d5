import { EncodeError, type AmqpError } from '../../codec/errors.js';
import { BATCH_MESSAGE_FORMAT, encodeBatches } from '../../codec/message-batch.js';
import { encodeFooter, encodeMessage, encodeMessageHead } from '../../codec/message-writer.js';
import { fixMessage } from '../../codec/message-snapshot.js';
import type { Message } from '../../codec/message.js';
import { NO_BYTES } from '../../codec/views.js';
import { sizeLimitOf } from '../../engine/link-endpoint.js';
import type { SenderLink } from '../../engine/sender-link.js';
import type { SenderSettleMode, Target } from '../../frames/performatives.js';
import type { Deadlines } from '../../timing/deadlines.js';
import { budget, finishesWithin, type WaitOptions } from '../../timing/waiting.js';
import { describeAddress, isQueue, isTopic, type NodeAddress } from '../address.js';
import type { ConnectionKeeper } from '../connecting/connection-keeper.js';
import type { PhysicalConnection } from '../connecting/physical-connection.js';
import { ConfigurationError, UnsupportedError } from '../errors.js';
import { asSender } from '../links/attachment.js';
import { Link, type LinkOptions, type PlannedLink } from '../links/link.js';
import { atOnce } from '../options/at-once.js';
import { destroySource, takeSource, type BodySource } from './body-source.js';
import { DelayedSends } from './delayed-sends.js';
import type { MessageDefaults } from './message-defaults.js';
import { PendingSend, type SendObserver, type SendOptions } from './pending-send.js';
import { SendBuffer } from './send-buffer.js';
import type { ScheduledMessage, SendingDialect } from './sending-dialect.js';
import { fixOptions, sectionsToCheck } from './snapshot.js';
import { StreamedSend } from './streamed-send.js';

/** A property of Service Bus's attach. On its premium tier a batch must be far smaller than a message may be. */
const MAX_BATCH_SIZE = 'com.microsoft:max-message-batch-size';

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

/** A message that is passed on may turn out to have no footer. */
type StreamOutOptions = Omit<SendStreamOptions, 'footer'> & { footer?: () => Message['footer'] };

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
  private readonly delayed = new DelayedSends(this);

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
    return this.buffer.count + this.delayed.count;
  }

  /**
   * Resolves when the broker has accepted the message, which is sent as it is at the call. One without `messageId` gets
   * one, and keeps it if sent again. Rejects with EncodeError, MessageTooLargeError, SendError, the link's error, or
   * TimeoutError, after which a message that had gone out may still arrive and one that had not never does.
   */
  send(message: Message, options?: SendOptions): Promise<void> {
    return new Promise((resolve, reject) => {
      try {
        this.dispatch(this.connection.defaults.applyTo(message), { resolve, reject }, options);
      } catch (error) {
        refuse(error, options);
      }
    });
  }

  /** @internal Sends without the message defaults, which could give a dead letter an expiry. */
  sendAsItIs(message: Message, options?: SendOptions): Promise<void> {
    return new Promise((resolve, reject) => this.dispatch(message, { resolve, reject }, options));
  }

  /** @internal */
  sendScheduled({ message, via }: ScheduledMessage, options: SendOptions): Promise<void> {
    if (!via) return this.sendAsItIs(message, { ...options, wasTaken: true });
    // A shared sender sends nothing settled.
    return this.connection.senderTo(via).sendAsItIs(message, { ...options, wasTaken: true, settled: undefined });
  }

  /** Sends a copy of bytes that are an encoded message already, or are in another `messageFormat`. Fails as `send` does. */
  sendEncoded(payload: Buffer, options?: Omit<SendOptions, 'delay' | 'deliverAt'>): Promise<void> {
    return new Promise((resolve, reject) => {
      const observer = { resolve, reject };
      try {
        if (options) refuseDelay(options);
        this.enqueue(
          new PendingSend(this.buffer, Buffer.from(payload), undefined, observer, options && fixOptions(options)),
        );
      } catch (error) {
        refuse(error, options);
      }
    });
  }

  /**
   * Sends a body as it is read. Once begun, it is not sent again. It fails as `send` does, or with the error of the body,
   * and then aborts the delivery and destroys the body.
   */
  sendStream(message: Omit<Message, 'body'>, body: BodySource, options: SendStreamOptions = {}): Promise<void> {
    return this.streamOut(() => this.connection.defaults.applyTo(message), body, options);
  }

  /** @internal Sends without the message defaults, which could give a dead letter an expiry. */
  sendStreamAsItIs(message: Omit<Message, 'body'>, body: BodySource, footer: () => Message['footer']): Promise<void> {
    return this.streamOut(() => message, body, { footer });
  }

  private streamOut(head: () => Message, body: BodySource, options: StreamOutOptions): Promise<void> {
    return new Promise((resolve, reject) => {
      let send: StreamedSend | undefined;
      try {
        body = takeSource(body);
        refuseDelay(options);
        send = this.createStreamedSend(head(), body, { resolve, reject }, fixOptions(options));
        this.enqueue(send);
      } catch (error) {
        // The buffer never took it, and must not hear of the source's errors.
        if (send) send.isDone = true;
        destroySource(body);
        refuse(error, options);
      }
    });
  }

  /**
   * Sends messages in the batch format of Azure's brokers, split at the size limit. Each batch is atomic. Fails as `send`
   * does, when earlier batches may have arrived, or with UnsupportedError.
   */
  sendBatch(
    messages: readonly Message[],
    options: Omit<SendOptions, 'delay' | 'deliverAt' | 'tag'> = {},
  ): Promise<void> {
    return this.sendInBatches(messages, options).catch((error: unknown) => refuse(error, options));
  }

  private async sendInBatches(messages: readonly Message[], options: SendOptions): Promise<void> {
    const { settings } = this.keeper;
    const fixed = messages.map((message) => fixMessage(this.connection.defaults.applyTo(message), settings));
    const batchOptions = { ...options, messageFormat: BATCH_MESSAGE_FORMAT };
    const timeLeft = budget(options.timeout ?? settings.sendTimeout, options.signal);
    // During an outage it waits in the buffer, where later messages cannot overtake it.
    const { dialect } = this.keeper.latest ?? (await this.keeper.whenUp(timeLeft()));
    if (!dialect.features.batches) throw new UnsupportedError(`${dialect.name} does not read the batch message format`);
    const batchLimit = Number(this.remote?.properties?.[MAX_BATCH_SIZE]) || Infinity;
    const limit = Math.min(sizeLimitOf(this.remote), batchLimit, settings.maxMessageSize);
    const batches = encodeBatches(fixed, limit, settings);
    Object.assign(batchOptions, timeLeft());
    await Promise.all(batches.map((batch) => this.sendEncoded(batch, batchOptions)));
  }

  /** @internal Sends a message that has its defaults. It throws what goes wrong at once; the rest goes to the observer. */
  dispatch(message: Message, observer: SendObserver, options?: SendOptions): PendingSend | undefined {
    if (options && isDelayed(options)) return void this.delay(message, observer, options);
    const payload = encodeMessage(message, this.keeper.settings);
    const send = new PendingSend(
      this.buffer,
      payload,
      sectionsToCheck(message),
      observer,
      options && fixOptions(options),
    );
    send.ownsPayload = true;
    this.enqueue(send);
    return send;
  }

  /** @internal Whether it is attached, and a message would still have to wait for the broker's credit. */
  get isShortOfCredit(): boolean {
    return this.link?.credit === 0 && this.pending > 0;
  }

  /** @internal Fails a send that has no outcome yet. One that has not gone out by then never does. */
  cancel(send: PendingSend, reason: unknown): void {
    this.buffer.finish(send, reason);
  }

  /** @internal RabbitMQ does not tell an idle sender that its queue was deleted. A new attach declares it again. */
  onReleased(error: AmqpError): void {
    const { node } = this;
    const hasQueue = node && (isQueue(node) || (isTopic(node) && node.subscription !== undefined));
    if (hasQueue && this.physical?.dialect.features.releasesIfMissing) this.restart(error);
  }

  /** @internal */
  async whenIdle(): Promise<void> {
    await this.delayed.whenDone();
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
    const fields = {
      source: { ...dialect.senderSource },
      ...plan.fields,
      target,
      sndSettleMode: this.options.settleMode ?? 'unsettled',
    };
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
    this.delayed.failAll(error);
  }

  private createStreamedSend(
    message: Omit<Message, 'body'>,
    body: BodySource,
    observer: SendObserver,
    options: StreamOutOptions,
  ): StreamedSend {
    const { settings } = this.keeper;
    const head = fixMessage(message, settings);
    const send = new StreamedSend(this.buffer, encodeMessageHead(head, settings), head, observer, options);
    const isSettled = options.settled ?? this.options.settleMode === 'settled';
    send.readFrom({
      body,
      footer: () => {
        const footer = atOnce(options.footer?.(), 'The footer function') ?? head.footer;
        return footer ? encodeFooter(footer, settings) : NO_BYTES;
      },
      wholeBodyLimit: () => (this.physical!.dialect.features.keepsOneDataSection ? settings.maxMessageSize : undefined),
      onProgress: () => this.buffer.renewDeadline(send),
      onWritten: (delivery) => (isSettled ? this.buffer.finishOnceWritten(send, delivery) : this.buffer.pump()),
      onError: (error) => this.buffer.finish(send, error ?? new EncodeError('The body stream failed')),
    });
    return send;
  }

  private enqueue(send: PendingSend): void {
    const { refusal } = this;
    const isAwaitedByClose = send.options?.wasTaken && this.state !== 'closed' && this.state !== 'failed';
    if (refusal && !isAwaitedByClose) throw refusal;
    if (send.options) this.checkOptions(send.options);
    this.buffer.add(send);
  }

  private checkOptions({ settled, tag, timeout, messageFormat }: SendOptions): void {
    if (timeout !== undefined && !(timeout >= 0)) throw new ConfigurationError('A timeout is a number of milliseconds');
    const { settleMode = 'unsettled' } = this.options;
    if (settled !== undefined && settleMode !== 'mixed' && settled !== (settleMode === 'settled')) {
      throw new ConfigurationError(
        `settled: ${settled} needs a sender with settleMode 'mixed'; this one is '${settleMode}'`,
      );
    }
    if (tag && tag.length > 32) throw new ConfigurationError('A delivery tag has at most 32 bytes');
    if (messageFormat !== undefined && messageFormat >>> 0 !== messageFormat) {
      throw new ConfigurationError('A message format is a whole number from 0 to 4294967295');
    }
  }

  private delay(message: Message, observer: SendObserver, options: SendOptions): void {
    if (!this.node) throw new UnsupportedError('A delayed message needs a sender with an address');
    if (this.refusal) throw this.refusal;
    this.checkOptions(options);
    this.delayed.add(message, this.node, observer, options);
  }
}

/** A delay that is no number counts, so that it is refused. */
const isDelayed = ({ delay, deliverAt }: SendOptions): boolean => (delay ?? 0) !== 0 || Boolean(deliverAt);

function refuseDelay(options: SendOptions): void {
  if (isDelayed(options)) throw new ConfigurationError('Only send takes delay and deliverAt');
}

/** A message that was never taken is missing from its transaction, which must then not commit the rest. */
function refuse(error: unknown, options: Pick<SendOptions, 'transaction'> | undefined): never {
  options?.transaction?.markRollbackOnly(error);
  throw error;
}
