import { printable } from '../../codec/printable.js';
import { LinkError } from '../errors.js';
import type { DialectContext } from './dialect.js';

const NODE = { address: '/management', paired: true };

/** What RabbitMQ says about a queue. */
export interface QueueInfo {
  type: string;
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
  constructor(private readonly context: DialectContext) {}

  async findQueue(name: string): Promise<QueueInfo | undefined> {
    const { status, body } = await this.request('GET', queuePath(name), null, ['404']);
    return status === '404' ? undefined : queueInfo(body);
  }

  /** Declares a queue. If another client has just declared it differently, it is used as it is. */
  async declareQueue(name: string, spec: QueueSpec): Promise<QueueInfo> {
    const { status, body } = await this.request('PUT', queuePath(name), spec, ['409']);
    const existing = status === '409' ? await this.findQueue(name) : queueInfo(body);
    if (!existing) throw failure('PUT', queuePath(name), status, body);
    return existing;
  }

  /** An exchange that exists with other properties is used as it is, and the broker's own need no declaring. */
  async declareExchange(name: string, type: string, options: Record<string, unknown> = {}): Promise<void> {
    if (name.startsWith('amq.')) return;
    await this.request('PUT', `/exchanges/${segment(name)}`, { type, durable: true, arguments: options }, ['409']);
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
    const reply = await this.context
      .request(NODE, { subject: verb, to: path, body, bodyType: 'value' })
      .catch((error: unknown) => {
        if (!(error instanceof LinkError) || error.condition !== 'amqp:unauthorized-access') throw error;
        const { condition, description, info } = error;
        throw new LinkError(`${error.message} Or create it on the broker and set declare: false.`, {
          condition,
          description,
          info,
          cause: error,
        });
      });
    const status = reply.subject ?? '';
    if (!status.startsWith('2') && !tolerated.includes(status)) throw failure(verb, path, status, reply.body);
    return { status, body: reply.body };
  }
}

function queueInfo(body: unknown): QueueInfo {
  const fields = body as Map<string, unknown>;
  return { type: fields.get('type') as string, arguments: fields.get('arguments') as Map<unknown, unknown> };
}

function failure(verb: string, path: string, status: string, body: unknown): LinkError {
  const description = typeof body === 'string' ? body : 'no reason was given';
  const message = printable(`RabbitMQ answered ${verb} ${path} with ${status}: ${description}`);
  return new LinkError(message, {
    condition: status.startsWith('4') ? 'amqp:precondition-failed' : 'amqp:internal-error',
    description,
  });
}
