import type { Message } from '../../codec/message.js';
import { printable } from '../../codec/printable.js';
import { deferred, ignore, sleep } from '../../timing/waiting.js';
import { LinkError } from '../errors.js';
import { RequestChannel } from '../links/request-channel.js';
import { backoff } from '../options/error-policy.js';
import type { DialectContext } from './dialect.js';
import { SharedWork } from './shared-work.js';

const MAX_ATTEMPTS = 3;
const MAX_LEADER_POLLS = 10;
const NODE = { address: '/management', paired: true };
/** RabbitMQ gives a link pair credit for this many requests, and a session answers one after the other. */
const WINDOW = 8;
const MAX_CHANNELS = 4;

/** What RabbitMQ says about a queue. */
export interface QueueInfo {
  type: string;
  isReady: boolean;
  arguments: ReadonlyMap<unknown, unknown>;
}

export interface QueueSpec {
  durable: boolean;
  exclusive?: boolean;
  auto_delete?: boolean;
  arguments?: Record<string, unknown>;
}

export interface Binding {
  source: string;
  destination_queue?: string;
  destination_exchange?: string;
  binding_key: string;
  arguments?: Record<string, unknown>;
}

/** One segment of a RabbitMQ address or management path. */
export function segment(name: string): string {
  return encodeURIComponent(name).replace(/[!'()*]/g, (char) => `%${char.charCodeAt(0).toString(16).toUpperCase()}`);
}

export const queuePath = (queue: string): string => `/queues/${segment(queue)}`;

/** RabbitMQ 4's HTTP-like requests over AMQP. */
export class RabbitMqManagement {
  private readonly channels: RequestChannel[] = [];
  private readonly blockListeners = new Set<() => void>();
  private readonly exchanges = new SharedWork<void>();

  constructor(private readonly context: DialectContext) {}

  /** During a memory or disk alarm RabbitMQ shuts the window of every session, and so takes no request either. */
  get isBlocked(): boolean {
    const { sessions } = this.context.physical.engine.connection;
    return sessions.some((session) => session.localState === 'open' && session.outgoing.isShutByPeer);
  }

  /** Waits for work that needs requests, and says whether it ended. If an alarm holds it up, it goes on afterwards. */
  endsDespiteAlarm(work: Promise<unknown>): Promise<boolean> {
    const { promise, resolve, reject } = deferred<boolean>();
    const onBlocked = (): void => resolve(false);
    if (this.isBlocked) onBlocked();
    this.blockListeners.add(onBlocked);
    work.then(() => resolve(true), reject);
    return promise.finally(() => this.blockListeners.delete(onBlocked));
  }

  /** A quorum queue that another client is declaring is reported as down or without a leader, and refuses messages meanwhile. */
  async findQueue(name: string): Promise<QueueInfo | undefined> {
    for (let attempt = 1; ; attempt++) {
      const { status, body } = await this.request('GET', queuePath(name), null, ['404', '400']);
      if (status === '404') return undefined;
      const info = status === '400' ? undefined : queueInfo(body);
      if (info?.isReady) return info;
      if (attempt > MAX_LEADER_POLLS) {
        if (info) return info;
        throw failure('GET', queuePath(name), status, body);
      }
      await sleep(backoff(attempt, 20, 1000), this.context.signal);
    }
  }

  /** Declares a queue. If another client has just declared it differently, it is used as it is. */
  async declareQueue(name: string, spec: QueueSpec): Promise<QueueInfo> {
    const { status, body } = await this.request('PUT', queuePath(name), spec, ['409', '400']);
    const existing = status === '201' ? queueInfo(body) : await this.findQueue(name);
    if (!existing) throw failure('PUT', queuePath(name), status, body);
    return existing;
  }

  async deleteQueue(name: string): Promise<void> {
    await this.request('DELETE', queuePath(name), null, ['404']);
  }

  /** An exchange that exists with other properties is used as it is, and the broker's own need no declaring. */
  async declareExchange(name: string, type: string, options: Record<string, unknown> = {}): Promise<void> {
    if (name.startsWith('amq.')) return;
    const spec = { type, durable: true, arguments: options };
    await this.exchanges.run(name, () =>
      this.request('PUT', `/exchanges/${segment(name)}`, spec, ['409']).then(ignore),
    );
  }

  async bind(binding: Binding): Promise<void> {
    await this.request('POST', '/bindings', { arguments: {}, ...binding });
  }

  async renewToken(token: string): Promise<void> {
    await this.request('PUT', '/auth/tokens', Buffer.from(token));
  }

  private async request(
    verb: string,
    path: string,
    body: unknown,
    tolerated: string[] = [],
  ): Promise<{ status: string; body: unknown }> {
    const reply = await this.exchange({ subject: verb, to: path, body, bodyType: 'value' });
    const status = reply.subject ?? '';
    if (!status.startsWith('2') && !tolerated.includes(status)) throw failure(verb, path, status, reply.body);
    return { status, body: reply.body };
  }

  /** Another channel is opened only while the others have a full window. */
  private channel(): RequestChannel {
    const [idlest] = this.channels.toSorted((one, other) => one.pending - other.pending);
    if (idlest && (idlest.pending < WINDOW || this.channels.length === MAX_CHANNELS)) return idlest;
    const onBlocked = (): void => this.blockListeners.forEach((listener) => listener());
    this.channels.push(new RequestChannel(this.context.physical, NODE, { window: WINDOW, onBlocked }));
    return this.channels.at(-1)!;
  }

  private async exchange(request: Message, attempt = 1): Promise<Message> {
    try {
      return await this.channel().request(request);
    } catch (error) {
      if (!(error instanceof LinkError)) throw error;
      const { condition, description, info } = error;
      // RabbitMQ 4.0 crashes the session when two clients declare one queue at once. Every request is safe to repeat.
      if (condition === 'amqp:internal-error' && attempt < MAX_ATTEMPTS) return this.exchange(request, attempt + 1);
      if (condition !== 'amqp:unauthorized-access') throw error;
      throw new LinkError(`${error.message} Or create it on the broker and set declare: false.`, {
        condition,
        description,
        info,
        cause: error,
      });
    }
  }
}

export const isUnauthorized = (error: unknown): boolean =>
  error instanceof LinkError && error.condition === 'amqp:unauthorized-access';

function queueInfo(body: unknown): QueueInfo {
  const fields = body as Map<string, unknown>;
  const type = fields.get('type') as string;
  return {
    type,
    isReady: type !== 'quorum' || fields.has('leader'),
    arguments: fields.get('arguments') as Map<unknown, unknown>,
  };
}

function failure(verb: string, path: string, status: string, body: unknown): LinkError {
  const description = typeof body === 'string' ? body : 'no reason was given';
  const message = printable(`RabbitMQ answered ${verb} ${path} with ${status}: ${description}`);
  return new LinkError(message, {
    condition: status.startsWith('4') ? 'amqp:precondition-failed' : 'amqp:internal-error',
    description,
  });
}
