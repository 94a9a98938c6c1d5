import { setMaxListeners } from 'node:events';
import { AmqpError } from '../codec/errors.js';
import { quoted } from '../codec/printable.js';
import type { Ending } from '../engine/endpoint.js';
import { Engine } from '../engine/engine.js';
import { AuthenticationError } from '../engine/errors.js';
import type { BrokerUrl } from './broker-url.js';
import { carrierError, openCarrier } from './carrier.js';
import { CoordinatorPool } from './coordinator-pool.js';
import { createDialectContext } from './dialect-context.js';
import { chooseDialect } from './dialects/detect.js';
import type { Dialect } from './dialects/dialect.js';
import { EngineDriver } from './engine-driver.js';
import { ClosedError, connectionClosedError } from './errors.js';
import { credentialsFor, mechanismsFor } from './login.js';
import type { Settings } from './options.js';
import { SessionPool } from './session-pool.js';
import { bounded, deferred, finishesWithin, type WaitOptions } from './waiting.js';

/** A write costs as much as several messages, and an accept delays nobody unless credit goes with it. */
const ACCEPT_DELAY = 20;
/** RabbitMQ refuses a virtual host by waiting three seconds and hanging up. A quicker hang-up is a network fault. */
const SILENT_REFUSAL_AFTER = 2500;

function silentRefusal(url: BrokerUrl, cause: AmqpError): AmqpError {
  const vhost = quoted(url.parts.virtualHost?.replace(/^vhost:/, '') ?? '/');
  const fix = `Check that the virtual host ${vhost} exists, and that the user has permissions on it.`;
  return new AuthenticationError(`${url.toString()} took the login, then hung up. ${fix}`, {
    cause,
    condition: 'amqp:unauthorized-access',
  });
}

/** One physical connection to one broker. It does not recover: a `Connection` replaces it. */
export class Wire {
  readonly sessions: SessionPool;
  readonly coordinators = new CoordinatorPool(this);
  /** Set before `open` resolves. */
  dialect!: Dialect;
  /** Why it ended. */
  error: AmqpError | undefined = undefined;
  private readonly opening = deferred();
  private readonly ending = deferred<AmqpError>();
  private readonly lifetime = new AbortController();

  /** Private in earnest, so that logging a connection does not show the socket's buffers and TLS keys. */
  readonly #driver: EngineDriver;

  private constructor(
    readonly url: BrokerUrl,
    readonly settings: Settings,
    readonly engine: Engine,
    driver: EngineDriver,
  ) {
    this.#driver = driver;
    setMaxListeners(0, this.lifetime.signal);
    this.sessions = new SessionPool(engine.connection);
    engine.connection.handler = { onOpen: this.opening.resolve, onClose: (ending) => this.onClose(ending) };
  }

  /** Connects, logs in, opens and lets the dialect prepare, all within `connectTimeout`. */
  static async open(
    url: BrokerUrl,
    settings: Settings,
    signal: AbortSignal,
    report: (error: AmqpError) => void,
  ): Promise<Wire> {
    const cancel = new AbortController();
    try {
      const wait = { timeout: settings.connectTimeout, signal };
      return await bounded(
        Wire.establish(url, settings, cancel.signal, report),
        wait,
        `${url.toString()} to open a connection`,
      );
    } catch (error) {
      cancel.abort();
      throw error instanceof AmqpError || signal.aborted ? error : carrierError(url, error, false);
    }
  }

  private static async establish(
    url: BrokerUrl,
    settings: Settings,
    cancelled: AbortSignal,
    report: (error: AmqpError) => void,
  ): Promise<Wire> {
    const credentials = await credentialsFor(url, settings);
    const mechanisms = mechanismsFor(url, settings, credentials);
    const { maxFrameSize, idleTimeout, trace, containerId, hostname = url.parts.virtualHost ?? url.host } = settings;
    const engine = new Engine({
      sasl: mechanisms && { mechanisms, hostname },
      maxFrameSize,
      idleTimeout: idleTimeout === Infinity ? 0 : idleTimeout,
      trace: trace === true ? console.error : trace || undefined,
    });
    const stream = await openCarrier(url, settings, cancelled, () => engine.inputRoom);
    const wire = new Wire(url, settings, engine, new EngineDriver(engine, stream, ACCEPT_DELAY));
    stream.on('error', (cause) => engine.fail(carrierError(url, cause, engine.connection.isActive)));
    engine.connection.open({
      containerId,
      hostname,
      desiredCapabilities: ['ANONYMOUS-RELAY', 'DELAYED_DELIVERY', 'SHARED-SUBS'],
      properties: { product: 'nestjs-amqp10', platform: `Node.js ${process.versions.node}`, ...settings.properties },
    });
    const start = performance.now();
    await wire.opening.promise.catch((error: AmqpError) => {
      const isSilentRefusal =
        engine.isAuthenticated && error.condition === undefined && performance.now() - start >= SILENT_REFUSAL_AFTER;
      throw isSilentRefusal ? silentRefusal(url, error) : error;
    });
    wire.#driver.tick();
    wire.dialect = chooseDialect(createDialectContext(wire, credentials, report), settings.dialect);
    await wire.dialect.start();
    if (wire.error) throw wire.error;
    return wire;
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

  /** The one error that everything on this connection fails with. */
  failure({ error: condition }: Ending): AmqpError {
    const { error } = this.engine;
    if (this.error) return this.error;
    if (!error) return (this.error = connectionClosedError(this.url.toString(), condition));
    // The engine does not know whom it talks to.
    if (!error.message.includes(this.url.toString())) error.message = `${this.url.toString()}: ${error.message}`;
    return (this.error = error);
  }

  private onClose(ending: Ending): void {
    const error = this.failure(ending);
    this.#driver.stop();
    this.lifetime.abort(error);
    this.opening.reject(error);
    this.ending.resolve(error);
  }
}
