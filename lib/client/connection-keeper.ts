import { setMaxListeners } from 'node:events';
import type { AmqpError } from '../codec/errors.js';
import { reasonOf } from '../codec/printable.js';
import { AuthenticationError } from '../engine/errors.js';
import { PROTOCOL_MISMATCH } from '../frames/protocol-header.js';
import type { BrokerUrl } from './broker-url.js';
import { isCertificateFault } from './carrier.js';
import { RetrySchedule } from './error-policy.js';
import { asAmqpError, ClosedError, ConfigurationError, ConnectionRedirectError } from './errors.js';
import type { ConnectionErrorEvent, ConnectionState, Settings } from './options.js';
import { MAX_REDIRECTS, redirectTarget } from './redirect.js';
import { bounded, deferred, sleep, type WaitOptions } from './waiting.js';
import { Wire } from './wire.js';

/** Conditions with which a broker refuses an open for a reason that lies in the options. */
const REFUSALS = [PROTOCOL_MISMATCH, 'amqp:not-found', 'amqp:not-allowed', 'amqp:invalid-field'];

function isMisconfiguration(error: AmqpError): boolean {
  if (error instanceof AuthenticationError || error instanceof ConfigurationError) return true;
  return REFUSALS.includes(error.condition ?? '') || isCertificateFault(error.code);
}

function logError({ error, retryIn }: ConnectionErrorEvent): void {
  console.warn(`nestjs-amqp10: ${error.message}${retryIn === undefined ? '' : ` (next try in ${retryIn} ms)`}`);
}

/** Keeps one wire up: tries the URLs in turn, follows redirects, backs off, and gives up when the policy says so. */
export class ConnectionKeeper {
  state: ConnectionState = 'connecting';
  /** The latest failure while there is no wire, and the final one afterwards. */
  error: AmqpError | undefined = undefined;
  /** The wire that is up, or was last. */
  latest: Wire | undefined = undefined;
  private nextWire = deferred<Wire>();
  private readonly stopping = new AbortController();
  private readonly done = deferred<AmqpError | undefined>();

  constructor(readonly settings: Settings) {
    setMaxListeners(0, this.stopping.signal);
    void this.run();
  }

  /** The wire, while it is up. */
  get wire(): Wire | undefined {
    return this.latest?.error ? undefined : this.latest;
  }

  /** Fires, with the error for all unfinished work, when the connection has ended for good. */
  get signal(): AbortSignal {
    return this.stopping.signal;
  }

  get closed(): Promise<AmqpError | undefined> {
    return this.done.promise;
  }

  async whenUp(options: WaitOptions = {}): Promise<Wire> {
    options.signal?.throwIfAborted();
    this.signal.throwIfAborted();
    return this.wire ?? bounded(this.nextWire.promise, options, 'a connection to the broker', () => this.error);
  }

  report(event: ConnectionErrorEvent): void {
    this.notify(this.settings.onError ?? logError, event);
  }

  openWire(url: BrokerUrl, signal: AbortSignal): Promise<Wire> {
    return Wire.open(url, this.settings, signal, (error) =>
      this.report({ error, scope: 'connection', retryIn: undefined, isFinal: false }),
    );
  }

  async stop(options: WaitOptions): Promise<void> {
    if (this.signal.aborted) return;
    const error = new ClosedError('The connection was closed');
    this.stopping.abort(error);
    this.nextWire.reject(error);
    await this.wire?.close(options);
    this.finish('closed', undefined);
  }

  private async run(): Promise<void> {
    const { urls, errorPolicy } = this.settings;
    const schedule = new RetrySchedule(errorPolicy, 'connection');
    const misconfigured = new Set<number>();
    let redirects: BrokerUrl[] = [];
    for (let index = 0; ;) {
      const url = redirects.at(-1) ?? urls[index];
      let error = await this.use(url, schedule);
      if (this.signal.aborted) return;
      if (error instanceof ConnectionRedirectError && redirects.length < MAX_REDIRECTS) {
        try {
          const target = redirectTarget(error, url, this.settings);
          if (target && redirects.push(target)) continue;
        } catch (refusal) {
          error = refusal as AmqpError;
        }
      }
      redirects = [];
      if (isMisconfiguration(error)) misconfigured.add(index);
      const isHopeless = !schedule.hasSucceeded && misconfigured.size === urls.length;
      const retryIn = schedule.next(error, !isHopeless);
      if (retryIn === undefined) return this.giveUp(error, schedule.hasSucceeded);
      this.error = error;
      this.report({ error, scope: 'connection', retryIn, isFinal: false });
      index = (index + 1) % urls.length;
      await sleep(retryIn, this.signal);
      if (this.signal.aborted) return;
    }
  }

  /** Connects, and returns why that failed or why the connection ended. */
  private async use(url: BrokerUrl, schedule: RetrySchedule): Promise<AmqpError> {
    let wire: Wire;
    try {
      wire = await this.openWire(url, this.signal);
    } catch (error) {
      return asAmqpError(error, reasonOf);
    }
    if (this.signal.aborted) await wire.close({ timeout: 0 });
    if (wire.error) return wire.error;
    schedule.succeeded();
    this.latest = wire;
    this.error = undefined;
    this.nextWire.resolve(wire);
    this.nextWire = deferred();
    this.setState('connected');
    const error = await wire.ended;
    if (this.signal.aborted) return error;
    this.error = error;
    this.setState('reconnecting');
    return error;
  }

  private giveUp(error: AmqpError, wasUp: boolean): void {
    this.stopping.abort(error);
    this.nextWire.reject(error);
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
    try {
      listener?.(event);
    } catch (error) {
      process.emitWarning(`A listener of the AMQP connection threw: ${reasonOf(error)}`);
    }
  }
}
