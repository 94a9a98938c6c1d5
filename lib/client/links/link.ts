import { setMaxListeners } from 'node:events';
import type { AmqpError, ErrorCondition } from '../../codec/errors.js';
import { reasonOf } from '../../codec/printable.js';
import type { Attach } from '../../frames/performatives.js';
import { inCleanContext } from '../../timing/async-context.js';
import { onMicrotask, repeatAfter } from '../../timing/clock.js';
import { bounded, budget, deferred, finishesWithin, sleep, timeoutOr, type WaitOptions } from '../../timing/waiting.js';
import type { ConnectionKeeper } from '../connecting/connection-keeper.js';
import type { PhysicalConnection } from '../connecting/physical-connection.js';
import { asAmqpError, ClosedError, waitingFor } from '../errors.js';
import { Attachment, type AttachRequest, type EngineLink } from './attachment.js';
import type { BrokerTraits, LinkPlan } from './link-plan.js';
import { LinkRecovery, RoutineDetach } from './link-recovery.js';
import { SessionPool } from './session-pool.js';

/** The time between two runs of a dialect's `verify`. */
const VERIFY_INTERVAL = 5000;
/** How long a link has to attach before a blocked broker is taken for the reason that it has not. */
const BLOCKAGE_GRACE = 1000;

/** `recovering` follows a loss; `failed` means that the broker refused it or the error policy gave up. */
export type LinkState = 'opening' | 'open' | 'recovering' | 'closed' | 'failed';

/** How to close a sender or a receiver. */
export interface CloseLinkOptions extends WaitOptions {
  /** Tells the broker why. */
  error?: ErrorCondition;
}

/** What senders and receivers share. */
export interface LinkOptions extends WaitOptions {
  /** The link's name. Default: a random one, or what the dialect needs. */
  name?: string;
  /** The properties of the attach frame. */
  properties?: Record<string, unknown>;
  desiredCapabilities?: string[];
  offeredCapabilities?: string[];
  /** Called on each change of `state`. */
  onStateChange?: (state: LinkState) => void;
}

export type PlannedLink<Engine extends EngineLink> = LinkPlan &
  Pick<AttachRequest<Engine>, 'create' | 'isolated' | 'incomingWindow'>;

/** A sender or receiver. It outlives its links: when one ends, it attaches another as the error policy allows. */
export abstract class Link<Engine extends EngineLink = EngineLink> {
  state: LinkState = 'opening';
  /** The latest failure while it recovers, and the final one afterwards. */
  error: AmqpError | undefined = undefined;
  /** The broker's latest attach: its source, target, properties and capabilities. */
  remote: Attach | undefined = undefined;
  /** @internal The link, while it is attached. */
  protected link: Engine | undefined = undefined;
  /** @internal The connection of the latest link. */
  physical: PhysicalConnection | undefined = undefined;
  /** @internal For a link that is opened again on demand: whether nobody waits for it now. */
  isSpare: (() => boolean) | undefined = undefined;
  private attachment: Attachment<Engine> | undefined = undefined;
  private readonly recovery: LinkRecovery;
  private closing: Promise<void> | undefined = undefined;
  private readonly opening = deferred();
  private readonly done = deferred<AmqpError | undefined>();
  private readonly stopping = new AbortController();
  private readonly onConnectionEnd = (): void => this.finish(this.keeper.signal.reason as AmqpError);

  /** @internal */
  constructor(
    /** @internal */ readonly keeper: ConnectionKeeper,
    /** @internal */ readonly label: string,
    private readonly linkOptions: LinkOptions,
  ) {
    this.recovery = new LinkRecovery(keeper.settings);
    setMaxListeners(0, this.stopping.signal);
    keeper.endListeners.add(this.onConnectionEnd);
    inCleanContext(() => onMicrotask(() => void this.run()));
  }

  /** Resolves when it has ended for good: with the error if it failed. It never rejects. */
  get closed(): Promise<AmqpError | undefined> {
    return this.done.promise;
  }

  /** Closes the link. A durable subscription is only detached, and stays. It never rejects. */
  close(options: CloseLinkOptions = {}): Promise<void> {
    return (this.closing ??= this.shutDown(options, true));
  }

  /** Detaches the link without closing it, so that the broker keeps its terminus. It never rejects. */
  detach(options: CloseLinkOptions = {}): Promise<void> {
    return (this.closing ??= this.shutDown(options, false));
  }

  /** @internal Waits for the first attach. If that fails, nothing is left open. */
  async opened(
    { timeout = this.keeper.settings.operationTimeout, signal }: WaitOptions = {},
    waitedBefore = 0,
  ): Promise<this> {
    try {
      const cause = (): unknown => this.error ?? this.keeper.error;
      await bounded(this.opening.promise, { timeout, signal }, (waited) => {
        const { blockage } = this;
        return waitingFor(
          `the broker to attach the link ${this.label}${blockage ? `: ${blockage}` : ''}`,
          cause,
        )(waitedBefore + waited);
      });
      return this;
    } catch (error) {
      this.finish(asAmqpError(error, reasonOf));
      throw error;
    }
  }

  /** @internal Like `opened`, but gives false for a link that waits for a blocked broker, and leaves that waiting. */
  async openedUnlessBlocked(timeout = this.keeper.settings.operationTimeout): Promise<boolean> {
    const isWaiting = async (): Promise<boolean> =>
      !(await finishesWithin(this.opening.promise, { timeout: Math.min(BLOCKAGE_GRACE, timeLeft().timeout!) }));
    const timeLeft = budget(timeout);
    while (await isWaiting()) {
      if (this.blockage) return false;
      if (timeLeft().timeout === 0) break;
    }
    await this.opened({ timeout: 0 }, timeout);
    return true;
  }

  /** @internal Why the broker takes no message at present, if that is so. */
  get blockage(): string | undefined {
    return (this.keeper.physical?.dialect as BrokerTraits | undefined)?.blockage;
  }

  /** @internal Why no new work is taken, if that is so. */
  protected get refusal(): AmqpError | undefined {
    if (this.stopping.signal.aborted) return this.stopping.signal.reason as AmqpError;
    return this.closing ? new ClosedError(`The link ${this.label} is closing`) : undefined;
  }

  /** @internal */
  protected abstract plan(physical: PhysicalConnection): Promise<PlannedLink<Engine>>;
  /** @internal */
  protected abstract onAttached(link: Engine): void;
  /** @internal */
  protected abstract onDetached(error: AmqpError, link: Engine): void;
  /** @internal Finishes unfinished work before a close, as long as allowed. */
  protected abstract wrapUp(options: WaitOptions): Promise<void>;
  /** @internal */
  protected abstract onFinished(error: AmqpError): void;

  /** @internal Gives up the present link, so that another is attached. */
  restart(error: AmqpError): void {
    this.attachment?.abandon(error);
  }

  /** @internal Changes the link for a new one, which is no failure and so is neither reported nor delayed. */
  reattach(): void {
    this.restart(new RoutineDetach(`The link ${this.label} is attached anew`));
  }

  private async shutDown({ timeout, signal, error }: CloseLinkOptions, closed: boolean): Promise<void> {
    const timeLeft = budget(timeoutOr(timeout, this.keeper.settings.shutdownTimeout), signal);
    await this.wrapUp(timeLeft());
    const reason = new ClosedError(`The link ${this.label} was closed`);
    this.stopping.abort(reason);
    await this.attachment?.close(timeLeft(), closed, error);
    this.finish(reason);
  }

  private async run(): Promise<void> {
    if (this.keeper.signal.aborted) return this.onConnectionEnd();
    const { signal } = this.stopping;
    while (!signal.aborted) {
      const error = await this.attachOnce();
      if (signal.aborted) return;
      this.error = error;
      if (this.state === 'open') this.setState('recovering');
      const step = this.recovery.stepAfter({ error, physical: this.physical, attachment: this.attachment });
      if (this.recovery.mayEndConnections && this.isSpare?.())
        return this.finish(new ClosedError(`The link ${this.label} was closed`));
      if (step.action === 'give-up') this.giveUp(step.error);
      if (step.action === 'back-off') await this.backOff(step.error, step.retryIn);
    }
  }

  private backOff(error: AmqpError, retryIn: number): Promise<void> {
    this.keeper.report({ error, scope: 'link', retryIn, isFinal: false, link: this });
    return sleep(retryIn, this.stopping.signal);
  }

  private giveUp(error: AmqpError): void {
    this.finish(error);
    // The refusal of a first attach is not reported, since it goes to whoever opens the link.
    if (!this.recovery.wasAttached) return;
    this.keeper.report({ error, scope: 'link', retryIn: undefined, isFinal: true, link: this });
  }

  /** Attaches, and returns why that failed or why the link ended. */
  private async attachOnce(): Promise<AmqpError> {
    const { redirect } = this.recovery;
    const { signal } = this.stopping;
    let redirected: PhysicalConnection | undefined;
    let stopVerifying: (() => void) | undefined;
    let unusedPlan: LinkPlan | undefined;
    let endTurn: (() => void) | undefined;
    this.attachment = undefined;
    try {
      if (redirect?.url) redirected = await this.keeper.openPhysical(redirect.url, signal);
      const physical = (this.physical = redirected ?? (await this.keeper.whenUp({ signal })));
      const plan = (unusedPlan = await this.plan(physical));
      // Suspects that attached side by side would fail for each other's fault again.
      const sessions = SessionPool.of(physical);
      if (this.recovery.isSuspect && !sessions.canIsolateSuspect) endTurn = await sessions.takeTurn();
      signal.throwIfAborted();
      if (physical.error) return physical.error;
      const attachment = (this.attachment = new Attachment(
        physical,
        this.requestFor(plan, sessions, redirect?.address),
      ));
      await attachment.opened();
      unusedPlan = undefined;
      endTurn?.();
      const verify = async (): Promise<void> => {
        try {
          await plan.verify!();
        } catch (error) {
          attachment.abandon(asAmqpError(error, reasonOf));
        }
      };
      if (plan.verify) stopVerifying = repeatAfter(VERIFY_INTERVAL, verify);
      return await attachment.ended;
    } catch (error) {
      return this.physical?.error && !redirect?.url ? this.physical.error : asAmqpError(error, reasonOf);
    } finally {
      endTurn?.();
      stopVerifying?.();
      unusedPlan?.discard?.();
      void redirected?.close({ timeout: this.keeper.settings.shutdownTimeout });
    }
  }

  private requestFor(
    plan: PlannedLink<Engine>,
    sessions: SessionPool,
    address: string | undefined,
  ): AttachRequest<Engine> {
    const { name = plan.name, properties, desiredCapabilities, offeredCapabilities } = this.linkOptions;
    const fields = {
      ...plan.fields,
      ...(properties && { properties: { ...plan.fields.properties, ...properties } }),
      ...(desiredCapabilities && { desiredCapabilities }),
      ...(offeredCapabilities && { offeredCapabilities }),
    };
    if (address !== undefined) {
      const side = fields.source?.address === undefined ? 'target' : 'source';
      fields[side] = { ...fields[side], kind: undefined, address };
    }
    return {
      ...plan,
      label: this.label,
      name,
      fields,
      isolated: plan.isolated === true || (this.recovery.needsOwnSession && sessions.canIsolateSuspect),
      onOpen: (link) => {
        const problem = plan.check?.(link.remote!);
        if (problem) return this.restart(problem);
        this.recovery.onAttached();
        this.link = link;
        this.remote = link.remote;
        this.error = undefined;
        this.onAttached(link);
        this.setState('open');
        this.opening.resolve();
      },
      onEnd: (error, link) => {
        if (this.link !== link) return;
        this.link = undefined;
        // A stream's listeners hear of the loss before `run` does.
        if (!this.stopping.signal.aborted) this.error = error;
        plan.onEnded?.(error);
        this.onDetached(error, link);
      },
    };
  }

  private finish(error: AmqpError): void {
    if (this.state === 'closed' || this.state === 'failed') return;
    this.keeper.endListeners.delete(this.onConnectionEnd);
    this.stopping.abort(error);
    this.restart(error);
    this.error = error instanceof ClosedError ? undefined : error;
    this.opening.reject(error);
    this.onFinished(error);
    this.setState(this.error ? 'failed' : 'closed');
    this.done.resolve(this.error);
  }

  private setState(state: LinkState): void {
    this.state = state;
    this.keeper.notify(this.linkOptions.onStateChange, state);
  }
}
