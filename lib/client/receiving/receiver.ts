import type { AmqpError } from '../../codec/errors.js';
import type { IncomingDelivery } from '../../engine/deliveries.js';
import { IllegalStateError } from '../../engine/errors.js';
import type { ReceiverLink } from '../../engine/receiver-link.js';
import type { Outcome } from '../../frames/performatives.js';
import { startTimer, stopTimer } from '../../timing/clock.js';
import { onAbort } from '../../timing/signals.js';
import { bounded, deferred, ignore, timeoutOr, type Deferred, type WaitOptions } from '../../timing/waiting.js';
import { describeAddress, type NodeAddress } from '../address.js';
import type { ConnectionKeeper } from '../connecting/connection-keeper.js';
import type { PhysicalConnection } from '../connecting/physical-connection.js';
import { ClosedError, ConfigurationError, DeliveryLostError, UnsupportedError, waitingFor } from '../errors.js';
import { asReceiver } from '../links/attachment.js';
import type { BrokerTraits } from '../links/link-plan.js';
import { Link, type PlannedLink } from '../links/link.js';
import { CreditWindow } from './credit-window.js';
import { Delivery } from './delivery.js';
import { ReceiveBuffer, type Waiter } from './receive-buffer.js';
import { attachFieldsFor, type ReceiverOptions } from './receiver-options.js';
import type { ReceivingDialect, SourcePlan } from './receiving-dialect.js';
import { STREAM_WINDOW, StreamedBody } from './streamed-body.js';

/** Receives from one address. Credit follows settlement, so settle every delivery. */
export class Receiver extends Link<ReceiverLink> implements AsyncIterable<Delivery> {
  /** @internal */
  declare readonly keeper: ConnectionKeeper<ReceivingDialect>;
  /** @internal */
  declare physical: PhysicalConnection<ReceivingDialect> | undefined;
  /** @internal What the dialect said about the source. */
  sourcePlan: SourcePlan | undefined = undefined;
  /** @internal Told of a delivery that the broker has taken back, which is otherwise reported. */
  onRevoked: ((delivery: Delivery, error: AmqpError) => void) | undefined = undefined;
  private readonly window: CreditWindow;
  private readonly buffer = new ReceiveBuffer((delivery) => this.onTaken(delivery));
  /** Deliveries that need to hear of the link's end. */
  private readonly watched = new Map<IncomingDelivery, Delivery>();
  /** The streamed delivery whose frames are coming in. */
  private arriving: Delivery | undefined = undefined;
  /** Whether a message has begun to arrive, and is not yet far enough to be handed out. */
  private isAssembling = false;
  private drained: (Deferred<void> & { waiters: number }) | undefined = undefined;

  /** @internal `node` is `undefined` for a node that the broker creates. */
  constructor(
    keeper: ConnectionKeeper<ReceivingDialect>,
    private readonly node: NodeAddress | undefined,
    private readonly options: ReceiverOptions,
  ) {
    super(keeper, node ? `from ${describeAddress(node)}` : 'from a temporary queue', options);
    this.window = new CreditWindow(options.prefetch ?? (options.stream ? 1 : 100), options.paused ?? false);
  }

  /** The source's address. That of a dynamic source changes with each attach. */
  get address(): string | undefined {
    return this.remote?.source?.address;
  }

  /** How many deliveries have arrived and wait to be taken. */
  get queued(): number {
    return this.buffer.length;
  }

  /** How many more messages the broker may send. */
  get credit(): number {
    return this.link?.credit ?? 0;
  }

  /** The next delivery if one is here. */
  tryReceive(): Delivery | undefined {
    return this.buffer.take();
  }

  /**
   * The next delivery, or `undefined` if `timeout` passes first. Without a timeout it waits as long as it is open. A
   * wait that ends early takes no message. Rejects with ClosedError, the error that ended the link for good, or the
   * reason of `signal`.
   */
  async receive({ timeout = Infinity, signal }: WaitOptions = {}): Promise<Delivery | undefined> {
    signal?.throwIfAborted();
    const ready = this.buffer.take();
    if (ready) return ready;
    if (this.refusal) throw this.refusal;
    const waiter = deferred<Delivery | undefined>();
    // The waiter leaves in the same step that ends its wait, so that no delivery can fall between the two.
    const leave = (): void => {
      this.buffer.stopWaiting(waiter);
      if (signal?.aborted) waiter.reject(signal.reason);
      else waiter.resolve(undefined);
    };
    const timer = timeout === Infinity ? undefined : startTimer(timeout, leave);
    const stopListening = signal && onAbort(signal, leave);
    this.buffer.wait(waiter);
    return waiter.promise.finally(() => {
      stopTimer(timer);
      stopListening?.();
    });
  }

  /** Goes on through outages, ends when the receiver is closed, and throws when it fails. Leaving the loop keeps it open. */
  [Symbol.asyncIterator](): AsyncIterator<Delivery, undefined> {
    const iterator: AsyncIterator<Delivery, undefined> = {
      next: () => {
        const value = this.buffer.take();
        if (value) return Promise.resolve({ done: false, value });
        return new Promise((resolve, reject) => {
          const waiter: Waiter = {
            owner: iterator,
            resolve: (delivery) => resolve({ done: false, value: delivery }),
            reject: (error: Error) =>
              error instanceof ClosedError ? resolve({ done: true, value: undefined }) : reject(error),
          };
          if (this.refusal) waiter.reject(this.refusal);
          else this.buffer.wait(waiter);
        });
      },
      // A stream that is destroyed leaves while it waits. Its wait would take a delivery that nobody settles.
      return: () => {
        for (const waiter of this.buffer.takeWaitersOf(iterator)) waiter.reject(new ClosedError('The loop was left'));
        return Promise.resolve({ done: true, value: undefined });
      },
    };
    return iterator;
  }

  /**
   * Lets the broker send this many more. Only with `prefetch: 0`. Throws IllegalStateError otherwise or during a
   * drain, and ConfigurationError for a wrong number.
   */
  addCredit(credit: number): void {
    if (this.options.prefetch !== 0) throw new IllegalStateError('addCredit needs a receiver with prefetch: 0');
    if (!Number.isInteger(credit) || credit < 0 || credit + this.window.outstanding > 0x7fffffff) {
      throw new ConfigurationError('Credit is a whole number from 0 to 2147483647');
    }
    if (this.drained) throw new IllegalStateError('Credit cannot be added during a drain');
    this.window.add(credit);
  }

  /** Takes back the credit. Messages that are on their way still arrive. */
  pause(): void {
    if (this.drained) this.window.stayShut();
    else this.window.pause();
  }

  /**
   * Gives credit again, after `pause` or after a drain with a prefetch window. Throws IllegalStateError during a
   * drain.
   */
  resume(): void {
    if (this.drained) throw new IllegalStateError('A receiver cannot be resumed during a drain');
    this.window.resume();
  }

  /**
   * Has the broker use the credit at once or give it back. When it resolves, everything it sent is queued here.
   * After `pause` there is no credit, so it resolves at once, and what was on its way may still arrive.
   * Rejects with UnsupportedError, the link's error, or TimeoutError, after which the credit is taken back and what
   * was on its way is still queued.
   */
  async drain(options: WaitOptions = {}): Promise<void> {
    const wait = { timeout: timeoutOr(options.timeout, this.keeper.settings.operationTimeout), signal: options.signal };
    const dialect = this.physical?.dialect;
    if (dialect && !dialect.features.drain)
      throw new UnsupportedError(`${dialect.name} cannot drain a link: use pause()`);
    if (!this.link) throw this.refusal ?? this.error!;
    const isFirst = !this.drained;
    const drained = (this.drained ??= { ...deferred(), waiters: 0 });
    drained.waiters++;
    if (isFirst) this.window.drain();
    try {
      await bounded(drained.promise, wait, waitingFor(`the broker to drain the link ${this.label}`));
    } catch (error) {
      if (--drained.waiters > 0 || this.drained !== drained) throw error;
      // The credit is taken back instead. What was on its way is still queued when it arrives.
      this.link?.setCredit(0);
      this.drained = undefined;
      throw error;
    }
  }

  /** @internal Pushes deliveries to a listener, which must not throw, instead of queueing them. */
  listen(listener: (delivery: Delivery) => void): void {
    this.buffer.listen(listener);
  }

  /** @internal Goes on where an earlier receiver on the same address stopped, if the source does not remember that. */
  continueFrom(previous: Receiver): void {
    this.sourcePlan = previous.sourcePlan;
  }

  /** @internal Replaces the prefetch. */
  resizeWindow(size: number): void {
    this.window.resize(size);
  }

  /** @internal The name and the features of the broker that the latest link was on. */
  get broker(): BrokerTraits {
    return this.physical!.dialect;
  }

  /** @internal The outcome that has the wanted effect on this broker. */
  translateOutcome(wanted: Outcome): Outcome {
    return this.physical!.dialect.translateOutcome(wanted);
  }

  /** @internal */
  onSettled(delivery: Delivery): void {
    if (this.watched.size > 0) this.watched.delete(delivery.incoming);
    if (delivery.incoming.context === delivery) this.releaseRoom(delivery.incoming);
  }

  /** @internal */
  onRevoke(delivery: Delivery, error: AmqpError): void {
    if (this.buffer.drop(delivery)) this.window.refund();
    if (this.onRevoked) this.onRevoked(delivery, error);
    else this.keeper.report({ error, scope: 'link', retryIn: undefined, isFinal: false, link: this });
  }

  /** @internal */
  watch(delivery: Delivery): void {
    this.watched.set(delivery.incoming, delivery);
  }

  /** @internal */
  unwatch(delivery: Delivery): void {
    this.watched.delete(delivery.incoming);
  }

  /** @internal A connection that closes ends its links without `wrapUp`. Their end keeps an order that a release may not. */
  override restart(error: AmqpError): void {
    if (this.link && this.keeper.signal.aborted && !this.sourcePlan!.reordersReleased) this.releaseQueued();
    super.restart(error);
  }

  /** @internal */
  protected async plan({
    dialect,
    settings,
  }: PhysicalConnection<ReceivingDialect>): Promise<PlannedLink<ReceiverLink>> {
    const { settleMode, stream } = this.options;
    if (settleMode === 'second' && !dialect.features.settleModeSecond) {
      throw new UnsupportedError(`${dialect.name} does not support the settle mode second`);
    }
    const resumed = this.sourcePlan?.resume?.();
    const node = resumed ?? this.node;
    const plan = (this.sourcePlan = await (node ? dialect.source(node) : dialect.temporarySource()));
    const fields = attachFieldsFor(plan, this.options, settings.maxMessageSize, resumed !== undefined);
    return { ...plan, fields, create: asReceiver, ...(stream && { isolated: true, incomingWindow: STREAM_WINDOW }) };
  }

  /** @internal */
  protected onAttached(link: ReceiverLink): void {
    const { stream, oversized } = this.options;
    if (oversized === 'discard' && !stream) link.discardAbove = this.keeper.settings.maxMessageSize;
    link.creditTolerance = this.physical!.dialect.features.creditTolerance;
    link.session.incoming.toleratesOverrun = this.physical!.dialect.features.overrunsWindow === true;
    link.handler.onDelivery = stream ? (incoming) => this.onFrame(incoming) : (incoming) => this.onDelivery(incoming);
    link.handler.onPartial = (incoming) => this.onFrame(incoming);
    link.handler.onAborted = (incoming) => this.onAborted(incoming);
    link.handler.onUpdate = (incoming) => this.onUpdate(incoming);
    link.handler.onDrained = () => {
      this.drained?.resolve();
      this.drained = undefined;
    };
    this.window.attach(link, this.sourcePlan!.minimumPrefetch);
  }

  /** @internal */
  protected onDetached(error: AmqpError): void {
    this.window.detach(this.buffer.takeUnsettled().length + Number(this.isAssembling));
    this.isAssembling = false;
    this.drained?.reject(error);
    for (const delivery of this.watched.values()) {
      delivery.stopUpkeep?.();
      delivery.onRemoteEnd();
      delivery.onNews?.();
      if (!delivery.incoming.isPartial) continue;
      delivery.streamed?.cutOff(
        new DeliveryLostError(`The link ${this.label} ended inside a message`, { cause: error }),
      );
    }
    this.watched.clear();
  }

  /** @internal */
  protected wrapUp(): Promise<void> {
    this.releaseQueued();
    return Promise.resolve();
  }

  /** @internal */
  protected onFinished(error: AmqpError): void {
    this.buffer.fail(error);
  }

  /** Left to the detach, messages that the application has never seen would count as failed deliveries on Qpid. */
  private releaseQueued(): void {
    this.window.pause();
    for (const delivery of this.buffer.takeUnsettled()) delivery.release().catch(ignore);
  }

  private onDelivery(incoming: IncomingDelivery): void {
    if (incoming.transferCount === 1) this.window.onDelivery();
    this.passToApplication(new Delivery(this, incoming, incoming.read()));
  }

  /** A sender may release a delivery by itself (AMQP 1.0, 2.6.12), as RabbitMQ does after its consumer timeout. */
  private onUpdate(incoming: IncomingDelivery): void {
    const held = incoming.context as Delivery | undefined;
    held?.onNews?.();
    if (incoming.remotelySettled) {
      this.watched.get(incoming)?.onRemoteEnd();
    } else if (incoming.remoteState?.kind === 'released') {
      const fix = "Settle messages sooner, lower the prefetch, or raise the broker's consumer timeout";
      held?.revoke(
        new DeliveryLostError(`The broker took back a message ${this.label} that was held too long. ${fix}`),
      );
      // RabbitMQ 4.3.5 takes the release, but serves the link again only after a flow.
      incoming.link.session.incoming.requestFlow(incoming.link);
    }
  }

  /** A frame that is not the last of a whole message, or any frame of a stream. */
  private onFrame(incoming: IncomingDelivery): void {
    const isFirst = incoming.transferCount === 1;
    if (isFirst) this.onFirstFrame();
    if (!this.options.stream) return;
    if (isFirst) {
      this.arriving = new Delivery(this, incoming, []);
      this.arriving.streamed = new StreamedBody(incoming, this.keeper.settings);
      this.watch(this.arriving);
    }
    const delivery = this.arriving!;
    const wasReady = delivery.streamed!.isReady;
    delivery.streamed!.advance();
    if (!incoming.isPartial && !delivery.stopUpkeep && !delivery.isSettled) this.unwatch(delivery);
    if (!wasReady && delivery.streamed!.isReady) this.passToApplication(delivery);
  }

  private onFirstFrame(): void {
    this.window.onDelivery();
    this.isAssembling = true;
  }

  private onAborted(incoming: IncomingDelivery): void {
    if (incoming.transferCount === 1) this.onFirstFrame();
    if (this.isAssembling) this.window.refund();
    this.isAssembling = false;
    const delivery = this.arriving?.incoming === incoming ? this.arriving : undefined;
    if (!delivery?.streamed?.isReady || incoming.context) this.releaseRoom(incoming);
    if (!delivery) return;
    delivery.streamed!.cutOff(delivery.lostError());
    delivery.onRemoteEnd();
    delivery.onNews?.();
    this.unwatch(delivery);
  }

  /** From here on the delivery takes up room in the window, which `incoming.context` records. */
  private passToApplication(delivery: Delivery): void {
    delivery.incoming.context = delivery;
    this.isAssembling = false;
    const { hold, onCameSettled } = this.sourcePlan!;
    if (delivery.isRemotelySettled) {
      onCameSettled?.(delivery);
    } else if (hold) {
      delivery.stopUpkeep = hold(delivery);
      this.watch(delivery);
    }
    this.buffer.put(delivery);
  }

  /** A message that came settled needs no outcome, so taking it is what frees its room. */
  private onTaken(delivery: Delivery): void {
    if (delivery.incoming.remotelySettled && delivery.incoming.context) this.releaseRoom(delivery.incoming);
  }

  private releaseRoom(incoming: IncomingDelivery): void {
    incoming.context = undefined;
    this.window.onReleased(incoming.link);
  }
}
