import { setMaxListeners } from 'node:events';
import type { AmqpError, ErrorCondition } from '../codec/errors.js';
import { reasonOf } from '../codec/printable.js';
import type { Attach } from '../frames/performatives.js';
import { Attachment, type AttachRequest, type EngineLink } from './attachment.js';
import type { BrokerUrl } from './broker-url.js';
import type { ConnectionKeeper } from './connection-keeper.js';
import type { LinkPlan } from './dialects/dialect.js';
import { RetrySchedule } from './error-policy.js';
import { asAmqpError, ClosedError, LinkError, LinkRedirectError, TimeoutError } from './errors.js';
import { MAX_REDIRECTS, redirectTarget } from './redirect.js';
import { bounded, budget, deferred, sleep, type WaitOptions } from './waiting.js';
import type { Wire } from './wire.js';

/** How often a dialect's `verify` runs. */
const VERIFY_INTERVAL = 5000;
/** How often a first attach is tried again because another link on its session may have been at fault. */
const MAX_BYSTANDER_RETRIES = 3;
const TRANSIENT_CONDITIONS = /^(amqp:link:detach-forced|com\.microsoft:(server-busy|timeout))$/;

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

interface Redirect {
  url: BrokerUrl | undefined;
  address: string | undefined;
  count: number;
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
  wire: Wire | undefined = undefined;
  private attachment: Attachment<Engine> | undefined = undefined;
  private isIsolated = false;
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
    setMaxListeners(0, this.stopping.signal);
    keeper.signal.addEventListener('abort', this.onConnectionEnd);
    queueMicrotask(() => void this.run());
  }

  /** Resolves when it has ended for good: with the error if it failed. It never rejects. */
  get closed(): Promise<AmqpError | undefined> {
    return this.done.promise;
  }

  /** Closes the link. A durable subscription is only detached, and stays. It never rejects. */
  close(options: CloseLinkOptions = {}): Promise<void> {
    return (this.closing ??= this.shutDown(options, this.link?.local?.source?.expiryPolicy !== 'never'));
  }

  /** Detaches the link without closing it, so that the broker keeps its terminus. It never rejects. */
  detach(options: CloseLinkOptions = {}): Promise<void> {
    return (this.closing ??= this.shutDown(options, false));
  }

  /** @internal Waits for the first attach. If that fails, nothing is left open. */
  async opened({ timeout = this.keeper.settings.operationTimeout, signal }: WaitOptions = {}): Promise<this> {
    try {
      const cause = (): unknown => this.error ?? this.keeper.error;
      await bounded(this.opening.promise, { timeout, signal }, `the broker to attach the link ${this.label}`, cause);
      return this;
    } catch (error) {
      this.finish(asAmqpError(error, reasonOf));
      throw error;
    }
  }

  /** @internal Why no new work is taken, if that is so. */
  protected get refusal(): AmqpError | undefined {
    if (this.stopping.signal.aborted) return this.stopping.signal.reason as AmqpError;
    return this.closing ? new ClosedError(`The link ${this.label} is closing`) : undefined;
  }

  /** @internal */
  protected abstract plan(wire: Wire): Promise<PlannedLink<Engine>>;
  /** @internal */
  protected abstract onAttached(link: Engine): void;
  /** @internal */
  protected abstract onDetached(error: AmqpError, link: Engine): void;
  /** @internal Finishes unfinished work before a close, as long as allowed. */
  protected abstract wrapUp(options: WaitOptions): Promise<void>;
  /** @internal */
  protected abstract onFinished(error: AmqpError): void;

  /** @internal Gives up the present link, so that another is attached. */
  protected restart(error: AmqpError): void {
    this.attachment?.abandon(error);
  }

  private async shutDown({ timeout, signal, error }: CloseLinkOptions, closed: boolean): Promise<void> {
    const timeLeft = budget(timeout ?? this.keeper.settings.shutdownTimeout, signal);
    await this.wrapUp(timeLeft());
    const reason = new ClosedError(`The link ${this.label} was closed`);
    this.stopping.abort(reason);
    await this.attachment?.close(timeLeft(), closed, error);
    this.finish(reason);
  }

  private async run(): Promise<void> {
    if (this.keeper.signal.aborted) return this.onConnectionEnd();
    const { signal } = this.stopping;
    const schedule = new RetrySchedule(this.keeper.settings.errorPolicy, 'link');
    let redirect: Redirect | undefined;
    let bystanderRetries = 0;
    while (!signal.aborted) {
      let error = await this.attachOnce(schedule, redirect);
      if (signal.aborted) return;
      this.error = error;
      if (this.state === 'open') this.setState('recovering');
      const followed = redirect;
      redirect = undefined;
      // The connection reports its own loss, and has its own backoff.
      if (error === this.wire?.error && !followed?.url) continue;
      if (error instanceof LinkRedirectError && (followed?.count ?? 0) < MAX_REDIRECTS) {
        try {
          redirect = this.follow(error, followed);
          continue;
        } catch (refusal) {
          error = refusal as AmqpError;
        }
      }
      const { isBystander = false, isCleared = false } = this.attachment ?? {};
      if (isBystander && !isCleared) this.isIsolated = true;
      if (isBystander && !schedule.hasSucceeded && bystanderRetries++ < MAX_BYSTANDER_RETRIES) continue;
      const isTransient = error instanceof TimeoutError || TRANSIENT_CONDITIONS.test(error.condition ?? '');
      const retryIn = schedule.next(error, schedule.hasSucceeded || isTransient);
      const isFinal = retryIn === undefined;
      if (isFinal) this.finish(error);
      // The refusal of a first attach has a caller.
      if (!isFinal || schedule.hasSucceeded) this.keeper.report({ error, scope: 'link', retryIn, isFinal, link: this });
      if (!isFinal) await sleep(retryIn, signal);
    }
  }

  private follow(error: LinkError, previous: Redirect | undefined): Redirect {
    const from = this.wire!.url;
    const target = redirectTarget(error, from, this.keeper.settings);
    const { address } = error.info ?? {};
    return {
      url: target && target.toString() !== from.toString() ? target : previous?.url,
      address: typeof address === 'string' ? address : previous?.address,
      count: (previous?.count ?? 0) + 1,
    };
  }

  /** Attaches, and returns why that failed or why the link ended. */
  private async attachOnce(schedule: RetrySchedule, redirect: Redirect | undefined): Promise<AmqpError> {
    const { signal } = this.stopping;
    let ownWire: Wire | undefined;
    let verifier: NodeJS.Timeout | undefined;
    this.attachment = undefined;
    try {
      if (redirect?.url) ownWire = await this.keeper.openWire(redirect.url, signal);
      const wire = (this.wire = ownWire ?? (await this.keeper.whenUp({ signal })));
      const plan = await this.plan(wire);
      signal.throwIfAborted();
      if (wire.error) return wire.error;
      const attachment = (this.attachment = new Attachment(wire, this.requestFor(plan, schedule, redirect?.address)));
      await attachment.opened();
      const verify = (): void => void plan.verify!().catch((error: AmqpError) => attachment.abandon(error));
      if (plan.verify) verifier = setInterval(verify, VERIFY_INTERVAL).unref();
      return await attachment.ended;
    } catch (error) {
      return this.wire?.error && !redirect?.url ? this.wire.error : asAmqpError(error, reasonOf);
    } finally {
      clearInterval(verifier);
      void ownWire?.close({ timeout: this.keeper.settings.shutdownTimeout });
    }
  }

  private requestFor(
    plan: PlannedLink<Engine>,
    schedule: RetrySchedule,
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
      isolated: plan.isolated === true || this.isIsolated,
      onOpen: (link) => {
        const problem = plan.check?.(link.remote!);
        if (problem) return this.restart(problem);
        schedule.succeeded();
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
        this.onDetached(error, link);
      },
    };
  }

  private finish(error: AmqpError): void {
    if (this.state === 'closed' || this.state === 'failed') return;
    this.keeper.signal.removeEventListener('abort', this.onConnectionEnd);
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
