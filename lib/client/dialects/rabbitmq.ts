import { randomUUID } from 'node:crypto';
import type { Message } from '../../codec/message.js';
import { quoted, reasonOf } from '../../codec/printable.js';
import type { Outcome } from '../../frames/performatives.js';
import {
  deadLetterQueueOf,
  isDeadLetterQueue,
  isQueue,
  isTopic,
  subscriptionQueueOf,
  type NodeAddress,
  type QueueAddress,
  type TopicAddress,
} from '../address.js';
import { ConfigurationError, SendError, TokenError, UnsupportedError } from '../errors.js';
import type { LinkPlan } from '../links/link-plan.js';
import type { SourcePlan } from '../receiving/receiving-dialect.js';
import type { ScheduledMessage } from '../sending/sending-dialect.js';
import { Dialect, type DialectContext } from './dialect.js';
import { RabbitMqDelays } from './rabbitmq-delays.js';
import { queuePath, RabbitMqManagement, segment, type QueueInfo } from './rabbitmq-management.js';
import { offsetFilter, streamPosition } from './rabbitmq-streams.js';
import { keepRenewed } from './renewal.js';

export const DEFAULT_TOPIC_EXCHANGE = 'amq.topic';
const MAX_NAME_BYTES = 255;
/** A queue's address that needs no escaping, as that of our own reply queues. */
const PLAIN_QUEUE_PATH = /^\/queues\/[\w.-]{1,255}$/;

/** RabbitMQ 4. */
export class RabbitMqDialect extends Dialect {
  override readonly name = 'rabbitmq';
  private readonly management: RabbitMqManagement;
  private readonly delays: RabbitMqDelays;
  /** The queues that this connection has looked up or declared. */
  private readonly known = new Set<string>();

  constructor(context: DialectContext) {
    super(context);
    Object.assign(this.features, {
      transactions: false,
      selectors: false,
      scheduling: context.declare,
      settleModeSecond: false,
      undeliverableHere: false,
      releasesIfMissing: true,
    });
    this.management = new RabbitMqManagement(context);
    this.delays = new RabbitMqDelays(this.management);
  }

  /** 4.0 takes no new token. It closes the connection at expiry, and the reconnect brings one. */
  override start(): Promise<void> {
    const { context } = this;
    const expiresAt = context.login().credentials?.expiresAt?.getTime();
    if (expiresAt === undefined || String(context.remote.properties?.version).startsWith('4.0.'))
      return Promise.resolve();
    const stop = keepRenewed({
      expiresAt,
      renew: async () => {
        const credentials = await context.renewCredentials();
        await this.management.renewToken(credentials?.token ?? credentials?.password ?? '');
        return credentials?.expiresAt?.getTime();
      },
      onFailure: (cause) => {
        context.report(new TokenError(`The token could not be renewed: ${reasonOf(cause)}`, { cause }));
        return true;
      },
    });
    context.signal.addEventListener('abort', stop);
    return Promise.resolve();
  }

  override async temporarySource(): Promise<SourcePlan> {
    return { fields: this.sourceFields({ address: queuePath(await this.declareTemporary('reply')) }) };
  }

  /** The relay releases a message for a missing queue. A missing exchange would end it, so those get their own link. */
  override replyRoute(replyTo: string): { address: string; viaRelay: boolean } {
    if (PLAIN_QUEUE_PATH.test(replyTo)) return { address: replyTo, viaRelay: true };
    if (/^\/exchanges\/[^/]+(\/[^/]*)?$/.test(replyTo)) return { address: replyTo, viaRelay: false };
    const queue = replyTo.startsWith('/') ? queueOfPath(replyTo) : replyTo;
    if (!queue || Buffer.byteLength(queue) > MAX_NAME_BYTES) {
      throw new ConfigurationError(`${quoted(replyTo)} is not the address of a RabbitMQ queue or exchange`);
    }
    return { address: queuePath(queue), viaRelay: true };
  }

  override checkMessage({ messageAnnotations }: Message): void {
    requireExtensionKeys(messageAnnotations, (problem) => new SendError(problem));
  }

  override translateOutcome(outcome: Outcome): Outcome {
    if (outcome.kind === 'modified')
      requireExtensionKeys(outcome.messageAnnotations, (problem) => new UnsupportedError(problem));
    return outcome;
  }

  override async schedule(message: Message, address: NodeAddress, time: Date): Promise<ScheduledMessage> {
    if (!this.context.declare)
      this.refuse('delayed messages with declare: false', address, 'They wait in queues of their own.');
    if (isTopic(address)) {
      await this.topicTarget(address);
      return this.delays.schedule(
        message,
        { exchange: address.exchange ?? DEFAULT_TOPIC_EXCHANGE, key: address.topic },
        time,
      );
    }
    if (!isQueue(address)) this.refuse('delayed messages to a raw address', address, 'Use { queue } or { topic }.');
    if (!this.known.has(address.queue)) await this.ensureQueue(address);
    return this.delays.schedule(message, { queue: address.queue }, time);
  }

  protected override checkAddress(address: NodeAddress): void {
    const name = isQueue(address) ? deadLetterQueueOf(address.queue) : isTopic(address) ? address.topic : '';
    if (Buffer.byteLength(name) > MAX_NAME_BYTES) {
      throw new ConfigurationError(
        `${quoted(name)} is longer than RabbitMQ's ${MAX_NAME_BYTES} bytes. Map the pattern to a shorter name with the option addresses`,
      );
    }
  }

  protected override async queueSource(address: QueueAddress): Promise<SourcePlan> {
    const { queue, offset } = address;
    const info = await this.ensureQueue(address);
    const isLog = info?.type === 'stream';
    if (offset !== undefined && info && !isLog) this.refuse('an offset on a queue that is not a stream', address);
    const deadLetters = { queue: deadLetterQueueOf(queue) };
    const keepsRejected = await this.keepsRejected(info, deadLetters);
    const fields = this.sourceFields({ address: queuePath(queue), filter: offsetFilter(address) });
    return { fields, keepsRejected, deadLetters, isLog, ...(isLog ? streamPosition(address) : { inlet: { queue } }) };
  }

  protected override async queueTarget(address: QueueAddress): Promise<LinkPlan> {
    if (this.context.declare) await this.ensureQueue(address);
    return { fields: { target: { address: queuePath(address.queue) } } };
  }

  protected override async topicSource(address: TopicAddress): Promise<SourcePlan> {
    if (address.subscription !== undefined) return this.queueSource(subscriptionOf(address));
    const { exchange: source = DEFAULT_TOPIC_EXCHANGE, topic } = address;
    const queue = await this.declareTemporary('subscription');
    if (this.context.declare) await this.management.declareExchange(source, 'topic');
    await this.management.bind({ source, destination_queue: queue, binding_key: topic });
    return {
      fields: this.sourceFields({ address: queuePath(queue) }),
      deadLetters: { queue: deadLetterQueueOf(topic) },
    };
  }

  /** A sender that names a subscription declares it too, so that messages are kept before its first consumer starts. */
  protected override async topicTarget(address: TopicAddress): Promise<LinkPlan> {
    const { exchange = DEFAULT_TOPIC_EXCHANGE, topic, subscription } = address;
    if (this.context.declare && subscription !== undefined) await this.ensureQueue(subscriptionOf(address));
    else if (this.context.declare) await this.management.declareExchange(exchange, 'topic');
    return { fields: { target: { address: `/exchanges/${segment(exchange)}/${segment(topic)}` } } };
  }

  protected override async rawSource(address: string): Promise<SourcePlan> {
    const queue = queueOfPath(address);
    if (queue === undefined) return { fields: this.sourceFields({ address }) };
    const info = await this.management.findQueue(queue);
    const deadLetters = { queue: deadLetterQueueOf(queue) };
    const keepsRejected = await this.keepsRejected(info, deadLetters);
    return {
      fields: this.sourceFields({ address }),
      keepsRejected,
      deadLetters,
      isLog: info?.type === 'stream',
      inlet: { address },
    };
  }

  /** A dead-letter exchange set by policy cannot be seen from here, and a route to a missing queue keeps nothing. */
  private async keepsRejected(info: QueueInfo | undefined, deadLetters: QueueAddress): Promise<'all' | undefined> {
    const exchange = info?.arguments.get('x-dead-letter-exchange');
    if (exchange !== '') return exchange === undefined ? undefined : 'all';
    const target = info!.arguments.get('x-dead-letter-routing-key');
    if (typeof target !== 'string') return undefined;
    const found =
      target === deadLetters.queue ? await this.ensureQueue(deadLetters) : await this.management.findQueue(target);
    return found && 'all';
  }

  /** Looks the queue up on every attach, as it may have been deleted since the last. */
  private async ensureQueue(address: QueueAddress): Promise<QueueInfo | undefined> {
    const { queue, bindings = [] } = address;
    const existing = await this.management.findQueue(queue);
    if (!this.context.declare) return existing;
    if (!existing) this.delays.forgetQueue(queue);
    const info = existing ?? (await this.declareQueue(address));
    for (const { exchange, key = '', type = 'topic' } of bindings) {
      await this.management.declareExchange(exchange, type);
      await this.management.bind({ source: exchange, destination_queue: queue, binding_key: key });
    }
    this.known.add(queue);
    return info;
  }

  private async declareQueue({ queue, type = 'quorum', arguments: own }: QueueAddress): Promise<QueueInfo> {
    const defaults: Record<string, unknown> = { 'x-queue-type': type };
    const isQuorum = type === 'quorum';
    if (isDeadLetterQueue(queue)) {
      // Otherwise looking at a dead letter twenty times would drop it.
      if (isQuorum) defaults['x-delivery-limit'] = -1;
    } else if (type !== 'stream' && own?.['x-dead-letter-exchange'] === undefined) {
      await this.ensureQueue({ queue: deadLetterQueueOf(queue) });
      defaults['x-dead-letter-exchange'] = '';
      defaults['x-dead-letter-routing-key'] = deadLetterQueueOf(queue);
      // At-least-once dead-lettering needs this overflow mode, which also never drops the oldest message.
      defaults['x-overflow'] = 'reject-publish';
      if (isQuorum) defaults['x-dead-letter-strategy'] = 'at-least-once';
    }
    const entries = Object.entries({ ...defaults, ...own }).filter(([, value]) => value !== null);
    return this.management.declareQueue(queue, { durable: true, arguments: Object.fromEntries(entries) });
  }

  private async declareTemporary(purpose: string): Promise<string> {
    const name = `nestjs-amqp10.${purpose}.${randomUUID()}`;
    await this.management.declareQueue(name, {
      durable: false,
      exclusive: true,
      auto_delete: true,
      arguments: { 'x-queue-type': 'classic' },
    });
    return name;
  }
}

function subscriptionOf(address: TopicAddress): QueueAddress {
  const { exchange = DEFAULT_TOPIC_EXCHANGE, topic, type, arguments: own } = address;
  const queue = (exchange === DEFAULT_TOPIC_EXCHANGE ? '' : `${exchange}.`) + subscriptionQueueOf(address);
  return { queue, type, arguments: own, bindings: [{ exchange, key: topic }] };
}

function queueOfPath(path: string): string | undefined {
  const name = /^\/queues\/([^/]+)$/.exec(path)?.[1];
  try {
    return name && decodeURIComponent(name);
  } catch {
    return undefined;
  }
}

function requireExtensionKeys(annotations: object | undefined, errorFor: (problem: string) => Error): void {
  const key = annotations && Object.keys(annotations).find((name) => !name.startsWith('x-'));
  if (key !== undefined)
    throw errorFor(`RabbitMQ takes only annotations whose keys begin with x-, and ${quoted(key)} does not`);
}
