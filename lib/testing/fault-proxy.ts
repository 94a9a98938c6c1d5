import { connect, createServer, type Socket } from 'node:net';
import { ConfigurationError } from '../client/index.js';
import { parseBrokerUrl, waitingFor } from '../client/internal.js';
import type { ErrorCondition } from '../codec/errors.js';
import { frameToJson } from '../frames/describe-frame.js';
import type { Attach, Frame } from '../frames/performatives.js';
import { bounded, deferred } from '../timing/waiting.js';
import { LOOPBACK, LoopbackServer } from './loopback.js';
import { ProxiedConnection, type Side } from './proxied-connection.js';

/** Options of {@link FaultProxy.start}. */
export interface FaultProxyOptions {
  /** The broker's amqp:// URL. */
  url: string;
  /** Gets a line of JSON for each frame, with secrets hidden. */
  log?: (line: string) => void;
}

/** Returns the frame to pass on, changed or not, or `undefined` to drop it. */
export type FrameRule = (frame: Frame, from: Side) => Frame | undefined;

/** Stands between clients and a broker, reads their frames, and breaks what a test tells it to. */
export class FaultProxy {
  /** Milliseconds by which everything is held up. */
  delay = 0;
  /** Whether new connections are hung up on at once. */
  isRefusing = false;
  private readonly server = new LoopbackServer(createServer((socket) => this.onClient(socket)));
  private readonly connections = new Set<ProxiedConnection>();
  private readonly rules = new Set<FrameRule>();
  private readonly target: { host: string; port: number };
  readonly #options: FaultProxyOptions;

  private constructor(options: FaultProxyOptions) {
    const { scheme, host, port } = parseBrokerUrl(options.url);
    if (scheme !== 'amqp') throw new ConfigurationError('The fault proxy reads frames, so it needs an amqp:// URL');
    this.target = { host, port };
    this.#options = options;
  }

  /** Listens on a free loopback port. The broker is not reached until a client connects. */
  static async start(options: FaultProxyOptions): Promise<FaultProxy> {
    const proxy = new FaultProxy(options);
    await proxy.server.listen();
    return proxy;
  }

  /** The broker's URL, with its credentials and virtual host, through the proxy. */
  get url(): string {
    return Object.assign(new URL(this.#options.url), { host: `${LOOPBACK}:${this.server.port}` }).href;
  }

  /** Cuts every connection. */
  cut(): void {
    this.server.destroySockets();
    this.connections.clear();
  }

  /** Swallows everything on the present connections and leaves them open. New ones work. */
  blackHole(): void {
    for (const connection of this.connections) connection.isBlackHoled = true;
  }

  /** Applies a rule to every frame, until the returned function is called. */
  intercept(rule: FrameRule): () => void {
    this.rules.add(rule);
    return () => void this.rules.delete(rule);
  }

  /**
   * Waits for the next frame that matches, and passes on what `change` makes of it. By default that is the frame.
   * Rejects with TimeoutError after `timeout`.
   */
  async once(
    matches: (frame: Frame, from: Side) => boolean,
    change: FrameRule = (frame) => frame,
    timeout = 10_000,
  ): Promise<Frame> {
    const seen = deferred<Frame>();
    const stop = this.intercept((frame, from) => {
      if (!matches(frame, from)) return frame;
      stop();
      seen.resolve(frame);
      return change(frame, from);
    });
    return bounded(seen.promise, { timeout }, waitingFor('a frame through the proxy')).finally(stop);
  }

  /** Detaches the links whose attach from the broker matches, as if the broker had. Returns how many. */
  detachLinks(
    matches: (attach: Attach) => boolean,
    error: ErrorCondition = { condition: 'amqp:link:detach-forced' },
  ): number {
    return [...this.connections].reduce((count, connection) => count + connection.detach(matches, error), 0);
  }

  /** Cuts every connection and stops listening. */
  stop(): Promise<void> {
    return this.server.stop();
  }

  private onClient(client: Socket): void {
    if (this.isRefusing) return void client.destroy();
    const broker = connect(this.target);
    this.server.track(broker);
    const delay = (): number => this.delay;
    const connection = new ProxiedConnection(
      { client, broker },
      { filter: (frame, from) => this.filter(frame, from), delay },
    );
    this.connections.add(connection);
    client.once('close', () => this.connections.delete(connection));
  }

  private filter(original: Frame, from: Side): Frame | undefined {
    this.#options.log?.(JSON.stringify({ from, ...frameToJson(original) }));
    let frame: Frame | undefined = original;
    for (const rule of [...this.rules]) frame &&= rule(frame, from);
    return frame;
  }
}
