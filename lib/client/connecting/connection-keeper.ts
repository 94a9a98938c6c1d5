import { setMaxListeners } from 'node:events';
import type { AmqpError } from '../../codec/errors.js';
import { reasonOf } from '../../codec/printable.js';
import { AuthenticationError } from '../../engine/errors.js';
import { PROTOCOL_MISMATCH } from '../../frames/protocol-header.js';
import { inCleanContext } from '../../timing/async-context.js';
import { now } from '../../timing/clock.js';
import { bounded, deferred, sleep, type Deferred, type WaitOptions } from '../../timing/waiting.js';
import { asAmqpError, ClosedError, ConfigurationError, ConnectionRedirectError, waitingFor } from '../errors.js';
import type { BrokerUrl } from '../options/broker-url.js';
import { RetrySchedule } from '../options/error-policy.js';
import type { BackgroundFailure, ConnectionState, Settings } from '../options/settings.js';
import { isCertificateFault } from './byte-stream.js';
import { callHarmlessly } from './listeners.js';
import { PhysicalConnection, type DialectStarter } from './physical-connection.js';
import { MAX_REDIRECTS, redirectTarget } from './redirect.js';

/** Conditions with which a broker refuses an open for a reason that lies in the options. */
const REFUSALS = [PROTOCOL_MISMATCH, 'amqp:not-found', 'amqp:not-allowed', 'amqp:invalid-field'];

const ID_TAKEN_PATIENCE = 2000;

function isMisconfiguration(error: AmqpError): boolean {
  if (error instanceof AuthenticationError || error instanceof ConfigurationError) return true;
  return REFUSALS.includes(error.condition ?? '') || isCertificateFault(error.code);
}

function logError({ error, retryIn }: BackgroundFailure): void {
  console.warn(`nestjs-amqp10: ${error.message}${retryIn === undefined ? '' : ` (next try in ${retryIn} ms)`}`);
}

/** Keeps one physical connection up: tries the URLs in turn, follows redirects, backs off, and gives up when the policy says so. */
export class ConnectionKeeper<Dialect = unknown> {
  state: ConnectionState = 'connecting';
  /** The latest failure while there is no connection, and the final one afterwards. */
  error: AmqpError | undefined = undefined;
  /** The connection that is up, or the last one that was. */
  latest: PhysicalConnection<Dialect> | undefined = undefined;
  private idTakenSince: number | undefined = undefined;
  /** Each has a promise of its own. One for all would keep every wait that has timed out, until the outage ends. */
  private readonly waiters = new Set<Deferred<PhysicalConnection<Dialect>>>();
  /** Called when it has ended for good. A signal would search all its listeners for each that is added. */
  readonly endListeners = new Set<() => void>();
  private readonly stopping = new AbortController();
  private readonly done = deferred<AmqpError | undefined>();

  constructor(
    readonly settings: Settings,
    private readonly startDialect: DialectStarter<Dialect>,
  ) {
    setMaxListeners(0, this.stopping.signal);
    this.signal.addEventListener('abort', () => {
      for (const listener of this.endListeners) listener();
      for (const waiter of this.waiters) waiter.reject(this.signal.reason);
    });
    void inCleanContext(() => this.run());
  }

  /** The connection, while it is up. */
  get physical(): PhysicalConnection<Dialect> | undefined {
    return this.latest?.error ? undefined : this.latest;
  }

  /** Fires, with the error for all unfinished work, when the connection has ended for good. */
  get signal(): AbortSignal {
    return this.stopping.signal;
  }

  get closed(): Promise<AmqpError | undefined> {
    return this.done.promise;
  }

  async whenUp(options: WaitOptions = {}): Promise<PhysicalConnection<Dialect>> {
    options.signal?.throwIfAborted();
    this.signal.throwIfAborted();
    if (this.physical) return this.physical;
    const waiter = deferred<PhysicalConnection<Dialect>>();
    const what = waitingFor('a connection to the broker', () => this.error);
    this.waiters.add(waiter);
    return bounded(waiter.promise, options, what).finally(() => this.waiters.delete(waiter));
  }

  report(event: BackgroundFailure): void {
    this.notify(this.settings.onError ?? logError, event);
  }

  openPhysical(url: BrokerUrl, signal: AbortSignal): Promise<PhysicalConnection<Dialect>> {
    return PhysicalConnection.open(url, this.settings, signal, this.startDialect);
  }

  async stop(options: WaitOptions): Promise<void> {
    if (this.signal.aborted) return;
    this.stopping.abort(new ClosedError('The connection was closed'));
    await this.physical?.close(options);
    this.finish('closed', undefined);
  }

  private async run(): Promise<void> {
    const { urls, errorPolicy } = this.settings;
    const schedule = new RetrySchedule(errorPolicy, 'connection');
    const misconfigured = new Set<number>();
    for (let index = 0; !this.signal.aborted; index = (index + 1) % urls.length) {
      const error = await this.useFollowingRedirects(urls[index], schedule);
      if (this.signal.aborted) return;
      this.changeIdIfTaken(error);
      if (isMisconfiguration(error)) misconfigured.add(index);
      const isHopeless = !schedule.hasSucceeded && misconfigured.size === urls.length;
      const retryIn = schedule.next(error, !isHopeless);
      if (retryIn === undefined) return this.giveUp(error, schedule.hasSucceeded);
      await this.backOff(error, retryIn);
      await this.latest?.farewell;
    }
  }

  /** Returns the first error that is no redirect to follow (AMQP 1.0, 2.8.16). */
  private async useFollowingRedirects(first: BrokerUrl, schedule: RetrySchedule): Promise<AmqpError> {
    for (let url = first, redirects = 0; ; redirects++) {
      const error = await this.use(url, schedule);
      if (this.signal.aborted || !(error instanceof ConnectionRedirectError) || redirects === MAX_REDIRECTS)
        return error;
      try {
        const target = redirectTarget(error, url, this.settings);
        if (!target) return error;
        url = target;
      } catch (refusal) {
        return refusal as AmqpError;
      }
    }
  }

  /**
   * ActiveMQ keeps a container id until it notices that its connection is gone, which takes 45 seconds if that is
   * half open. A short refusal is waited out: it keeps this connection from overtaking what the old one still holds.
   */
  private changeIdIfTaken({ info }: AmqpError): void {
    const isTaken = info?.['invalid-field'] === 'container-id';
    this.idTakenSince = isTaken ? (this.idTakenSince ?? now()) : undefined;
    if (!isTaken || now() - this.idTakenSince! < ID_TAKEN_PATIENCE) return;
    this.settings.containerId = this.settings.newContainerId?.() ?? this.settings.containerId;
  }

  private backOff(error: AmqpError, retryIn: number): Promise<void> {
    this.error = error;
    this.report({ error, scope: 'connection', retryIn, isFinal: false });
    return sleep(retryIn, this.signal);
  }

  /** Connects, and returns why that failed or why the connection ended. */
  private async use(url: BrokerUrl, schedule: RetrySchedule): Promise<AmqpError> {
    let physical: PhysicalConnection<Dialect>;
    try {
      physical = await this.openPhysical(url, this.signal);
    } catch (error) {
      return asAmqpError(error, reasonOf);
    }
    if (this.signal.aborted) await physical.close({ timeout: 0 });
    if (physical.error) return physical.error;
    schedule.succeeded();
    this.latest = physical;
    this.error = undefined;
    for (const waiter of this.waiters) waiter.resolve(physical);
    this.setState('connected');
    const error = await physical.ended;
    if (this.signal.aborted) return error;
    this.error = error;
    this.setState('reconnecting');
    return error;
  }

  private giveUp(error: AmqpError, wasUp: boolean): void {
    this.stopping.abort(error);
    // Before the first connection the error has a caller: whoever waits for it.
    if (wasUp) this.report({ error, scope: 'connection', retryIn: undefined, isFinal: true });
    this.finish('failed', error);
  }

  private finish(state: ConnectionState, error: AmqpError | undefined): void {
    this.error = error;
    this.setState(state);
    this.done.resolve(error);
  }

  private setState(state: ConnectionState): void {
    this.state = state;
    this.notify(this.settings.onStateChange, state);
  }

  /** Calls a listener of the application, whose failure must not stop recovery. */
  notify<Event>(listener: ((event: Event) => void) | undefined, event: Event): void {
    if (listener) callHarmlessly(listener, event, 'A listener');
  }
}
