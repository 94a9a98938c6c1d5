import { setMaxListeners } from 'node:events';
import { AmqpError } from '../../codec/errors.js';
import { quoted } from '../../codec/printable.js';
import type { Ending } from '../../engine/endpoint.js';
import { Engine } from '../../engine/engine.js';
import { AuthenticationError } from '../../engine/errors.js';
import { now } from '../../timing/clock.js';
import { bounded, deferred, finishesWithin, type WaitOptions } from '../../timing/waiting.js';
import { ClosedError, connectionClosedError, waitingFor } from '../errors.js';
import type { BrokerUrl } from '../options/broker-url.js';
import type { Credentials } from '../options/credentials.js';
import type { Settings } from '../options/settings.js';
import { openByteStream, streamError } from './byte-stream.js';
import { EngineDriver } from './engine-driver.js';
import { callHarmlessly } from './listeners.js';
import { credentialsFor, mechanismsFor } from './login.js';

/** A write costs as much as several messages, and an accept delays nobody unless credit goes with it. */
const ACCEPT_DELAY = 20;
/** RabbitMQ refuses a virtual host by waiting three seconds and hanging up. A quicker hang-up is a network fault. */
const SILENT_REFUSAL_AFTER = 2500;
/** It refuses a shorter idle timeout in the same way, since it is told half and wants a second. */
const SHORTEST_IDLE_TIMEOUT = 2000;
/** Marks an open that is sent only so that a close, with the reason for a refusal, may follow. */
const REFUSAL_MARK = 'amqp:connection-establishment-failed';

function silentRefusal(url: BrokerUrl, { idleTimeout }: Settings, cause: AmqpError): AmqpError {
  const vhost = quoted(url.parts.virtualHost?.replace(/^vhost:/, '') ?? '/');
  let fix = `Check that the virtual host ${vhost} exists, and that the user has permissions on it.`;
  if (idleTimeout > 0 && idleTimeout < SHORTEST_IDLE_TIMEOUT)
    fix += ` RabbitMQ also needs an idleTimeout of at least ${SHORTEST_IDLE_TIMEOUT}.`;
  return new AuthenticationError(`${url.toString()} took the login, then hung up. ${fix}`, {
    cause,
    condition: 'amqp:unauthorized-access',
  });
}

/** A trace function that throws would fail the frame that it was to show. */
function harmless(trace: (line: string) => void): (line: string) => void {
  return (line) => callHarmlessly(trace, line, 'The trace function');
}

/** Chooses the dialect for a connection that has just opened, and lets it prepare. */
export type DialectStarter<Dialect> = (
  physical: PhysicalConnection,
  credentials: Credentials | undefined,
) => Promise<Dialect>;

/**
 * One socket to one broker, which does not recover: the keeper replaces it. `Dialect` is as much of the broker's dialect
 * as the user of the connection needs to know.
 */
export class PhysicalConnection<Dialect = unknown> {
  /** Set before `open` resolves. */
  dialect!: Dialect;
  /** Why it ended. */
  error: AmqpError | undefined = undefined;
  /** After `abandon`: resolves when the broker has let go of the connection, or is no longer waited for. */
  farewell: Promise<void> | undefined = undefined;
  private readonly gone = deferred();
  private readonly opening = deferred();
  private readonly ending = deferred<AmqpError>();
  private readonly lifetime = new AbortController();

  /** A `#` field, so that logging a connection does not show the socket's buffers and TLS keys. */
  readonly #driver: EngineDriver;

  private constructor(
    readonly url: BrokerUrl,
    readonly settings: Settings,
    readonly engine: Engine,
    driver: EngineDriver,
  ) {
    this.#driver = driver;
    setMaxListeners(0, this.lifetime.signal);
    engine.connection.handler = { onOpen: () => this.onOpen(), onClose: (ending) => this.onClose(ending) };
  }

  /** Connects, logs in, opens and lets the dialect prepare, all within `connectTimeout`. */
  static async open<Dialect>(
    url: BrokerUrl,
    settings: Settings,
    signal: AbortSignal,
    startDialect: DialectStarter<Dialect>,
  ): Promise<PhysicalConnection<Dialect>> {
    const cancel = new AbortController();
    try {
      const wait = { timeout: settings.connectTimeout, signal };
      return await bounded(
        PhysicalConnection.establish(url, settings, cancel.signal, startDialect),
        wait,
        waitingFor(`${url.toString()} to open a connection`),
      );
    } catch (error) {
      cancel.abort();
      throw error instanceof AmqpError || signal.aborted ? error : streamError(url, error, false);
    }
  }

  private static async establish<Dialect>(
    url: BrokerUrl,
    settings: Settings,
    cancelled: AbortSignal,
    startDialect: DialectStarter<Dialect>,
  ): Promise<PhysicalConnection<Dialect>> {
    const credentials = await credentialsFor(url, settings);
    const mechanisms = mechanismsFor(url, settings, credentials);
    const { maxFrameSize, idleTimeout, trace, containerId, hostname = url.parts.virtualHost ?? url.host } = settings;
    const engine = new Engine({
      sasl: mechanisms && { mechanisms, hostname },
      maxFrameSize,
      idleTimeout: idleTimeout === Infinity ? 0 : idleTimeout,
      trace: trace === true ? console.error : trace ? harmless(trace) : undefined,
    });
    const stream = await openByteStream(url, settings, cancelled, () => engine.inputRoom);
    const physical = new PhysicalConnection<Dialect>(
      url,
      settings,
      engine,
      new EngineDriver(engine, stream, ACCEPT_DELAY),
    );
    stream.on('error', (cause) => engine.fail(streamError(url, cause, engine.connection.isActive)));
    engine.connection.open({
      containerId,
      hostname,
      desiredCapabilities: ['ANONYMOUS-RELAY', 'DELAYED_DELIVERY', 'SHARED-SUBS'],
      properties: { product: 'nestjs-amqp10', platform: `Node.js ${process.versions.node}`, ...settings.properties },
    });
    const start = now();
    await physical.opening.promise.catch((error: AmqpError) => {
      const isSilentRefusal =
        engine.isAuthenticated && error.condition === undefined && now() - start >= SILENT_REFUSAL_AFTER;
      throw isSilentRefusal ? silentRefusal(url, settings, error) : error;
    });
    physical.#driver.tick();
    physical.dialect = await startDialect(physical, credentials);
    if (physical.error) throw physical.error;
    return physical;
  }

  /** Resolves, with the reason, when the connection has ended. */
  get ended(): Promise<AmqpError> {
    return this.ending.promise;
  }

  /** Fires when the connection has ended. */
  get signal(): AbortSignal {
    return this.lifetime.signal;
  }

  /** Closes in order if the peer answers in time, and anyway if not. */
  async close(options: WaitOptions): Promise<void> {
    this.error ??= new ClosedError('The connection was closed');
    this.engine.connection.close();
    await finishesWithin(this.ended, options);
    this.engine.shutdown();
  }

  /**
   * Ends it here at once, and closes it in order. Until the broker answers, it may hold messages that those on a new
   * connection would overtake. After the idle timeout it has given the connection up anyway.
   */
  abandon(error: AmqpError, signal: AbortSignal): void {
    if (this.error) return;
    const { connection } = this.engine;
    const { idleTimeout, operationTimeout } = this.settings;
    const timeout = idleTimeout > 0 && idleTimeout < Infinity ? idleTimeout : operationTimeout;
    this.error = error;
    connection.close();
    for (const session of connection.sessions) session.finish({ scope: 'connection', by: 'local' });
    this.farewell = finishesWithin(this.gone.promise, { timeout, signal }).then(() => this.engine.shutdown());
    this.end(error);
  }

  /** The one error that everything on this connection fails with. */
  failure({ error: condition }: Ending): AmqpError {
    const { error } = this.engine;
    if (this.error) return this.error;
    if (!error) return (this.error = connectionClosedError(this.url.toString(), condition));
    // The engine does not know whom it talks to.
    if (!error.message.includes(this.url.toString())) error.message = `${this.url.toString()}: ${error.message}`;
    return (this.error = error);
  }

  private onOpen(): void {
    if (this.engine.connection.remote!.properties?.[REFUSAL_MARK] !== true) this.opening.resolve();
  }

  private onClose(ending: Ending): void {
    this.#driver.stop();
    this.gone.resolve();
    this.end(this.failure(ending));
  }

  private end(error: AmqpError): void {
    this.lifetime.abort(error);
    this.opening.reject(error);
    this.ending.resolve(error);
  }
}
