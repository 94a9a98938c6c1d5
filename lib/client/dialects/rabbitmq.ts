import type { AmqpError } from '../../codec/errors.js';
import type { Message } from '../../codec/message.js';
import { quoted, reasonOf } from '../../codec/printable.js';
import type { Outcome } from '../../frames/performatives.js';
import { ignore } from '../../timing/waiting.js';
import {
  deadLetterQueueOf,
  DEFAULT_TOPIC_EXCHANGE,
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
import { expiryOf } from '../options/credentials.js';
import type { SourcePlan } from '../receiving/receiving-dialect.js';
import type { ScheduledMessage } from '../sending/sending-dialect.js';
import { Dialect, type DialectContext } from './dialect.js';
import { escapeName } from './names.js';
import { OutcomeAnnotation, routingKeyOf } from './rabbitmq-annotations.js';
import { RabbitMqDeadLetters } from './rabbitmq-dead-letters.js';
import { RabbitMqDelays } from './rabbitmq-delays.js';
import { isUnauthorized, queuePath, RabbitMqManagement, segment, type QueueInfo } from './rabbitmq-management.js';
import { queueTypeOf, RabbitMqQueues } from './rabbitmq-queues.js';
import { followInCase, offsetFilter, startOf, streamPosition, type StreamAddress } from './rabbitmq-streams.js';
import { keepRenewed } from './renewal.js';

const MAX_NAME_BYTES = 255;
const DEFAULT_DELIVERY_LIMIT = 20;
const DIRECT_REPLY_CREDIT = 1_000_000;
const ALARM = 'RabbitMQ has a memory or disk alarm, and takes no message and no declaration until that ends';
/** A queue's address that needs no escaping, as that of our own reply queues. */
const PLAIN_QUEUE_PATH = /^\/queues\/[\w.-]{1,255}$/;
/** No client may declare a queue whose name begins with `amq.`, as that of a subscription on `amq.direct` would. */
const RESERVED_PREFIX = /(?<=^amq)\./;

/** RabbitMQ 4. */
export class RabbitMqDialect extends Dialect {
  override readonly name = 'rabbitmq';
  private readonly management: RabbitMqManagement;
  private readonly delays: RabbitMqDelays;
  private readonly queues: RabbitMqQueues;

  constructor(context: DialectContext) {
    super(context);
    Object.assign(this.features, {
      transactions: false,
      selectors: false,
      scheduling: context.declare,
      settleModeSecond: false,
      undeliverableHere: false,
      releasesIfMissing: true,
      settlesOnlyWhole: true,
      mishandlesAbort: true,
      drainsToTheEnd: true,
    });
    this.management = new RabbitMqManagement(context);
    this.delays = new RabbitMqDelays(this.management);
    this.queues = new RabbitMqQueues(context, this.management, (queue) => this.delays.forgetQueue(queue));
  }

  override get blockage(): string | undefined {
    return this.management.isBlocked ? ALARM : undefined;
  }

  /** 4.0 takes no new token. It closes the connection at expiry, and the reconnect brings one. */
  override start(): Promise<void> {
    const { context } = this;
    const expiresAt = expiryOf(context.login().credentials);
    if (expiresAt === undefined || String(context.remote.properties?.version).startsWith('4.0.'))
      return Promise.resolve();
    const stop = keepRenewed({
      expiresAt,
      renew: async () => {
        const credentials = await context.renewCredentials();
        await this.management.renewToken(credentials?.token ?? credentials?.password ?? '');
        return expiryOf(credentials);
      },
      onFailure: (cause) => {
        context.report(new TokenError(`The token could not be renewed: ${reasonOf(cause)}`, { cause }));
        return true;
      },
    });
    context.signal.addEventListener('abort', stop);
    return Promise.resolve();
  }

  /** Direct reply-to drops a reply that a slow reader has no room for, so it serves only where no queue may be declared. */
  override async temporarySource(): Promise<SourcePlan> {
    try {
      return this.planTemporary(await this.queues.declareTemporary('reply'));
    } catch (error) {
      if (!isUnauthorized(error) || !this.isAtLeast(4, 2)) throw error;
      const source = { dynamic: true, expiryPolicy: 'link-detach' as const, capabilities: ['rabbitmq:volatile-queue'] };
      return { fields: { source, sndSettleMode: 'settled' }, minimumPrefetch: DIRECT_REPLY_CREDIT };
    }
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

  override checkMessage({ messageAnnotations, deliveryAnnotations }: Message): void {
    requireExtensionKeys(messageAnnotations, (problem) => new SendError(problem));
    requireExtensionKeys(deliveryAnnotations, (problem) => new SendError(problem));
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
      const { exchange = DEFAULT_TOPIC_EXCHANGE, topic: key, subscription } = address;
      const declare = (): Promise<unknown> => this.topicTarget(address);
      return this.delays.schedule(message, { exchange, key, subscription, declare }, time);
    }
    if (!isQueue(address)) this.refuse('delayed messages to a raw address', address, 'Use { queue } or { topic }.');
    return this.delays.schedule(message, { queue: address.queue, declare: () => this.queues.ensure(address) }, time);
  }

  protected override checkAddress(address: NodeAddress): void {
    const name = longestNameFor(address);
    if (Buffer.byteLength(name) > MAX_NAME_BYTES) {
      throw new ConfigurationError(
        `${quoted(name)} is longer than RabbitMQ's ${MAX_NAME_BYTES} bytes. Map the pattern to a shorter name with the option addresses`,
      );
    }
  }

  protected override queueSource(address: StreamAddress): Promise<SourcePlan> {
    return this.planQueue(address, address.resumption?.mayDeclare ?? this.context.declare);
  }

  protected override async queueTarget(address: QueueAddress): Promise<LinkPlan> {
    if (this.context.declare) await this.queues.ensure(address);
    return { fields: { target: { address: queuePath(address.queue) } } };
  }

  protected override async topicSource(address: TopicAddress): Promise<SourcePlan> {
    if (address.subscription !== undefined) return this.queueSource(subscriptionOf(address));
    const { exchange: source = DEFAULT_TOPIC_EXCHANGE, topic } = address;
    const queue = await this.queues.declareTemporary('subscription');
    try {
      if (this.context.declare) await this.management.declareExchange(source, 'topic');
      await this.management.bind({ source, destination_queue: queue, binding_key: topic });
    } catch (error) {
      this.queues.discardTemporary(queue);
      throw error;
    }
    return { ...this.planTemporary(queue), deadLetters: { queue: deadLetterQueueOf(topic) }, subjectOf: routingKeyOf };
  }

  /** A sender that names a subscription declares it too, so that messages are kept before its first consumer starts. */
  protected override async topicTarget(address: TopicAddress): Promise<LinkPlan> {
    const { exchange = DEFAULT_TOPIC_EXCHANGE, topic, subscription } = address;
    if (this.context.declare && subscription !== undefined) await this.queues.ensure(subscriptionOf(address));
    else if (this.context.declare) await this.management.declareExchange(exchange, 'topic');
    return { fields: { target: { address: `/exchanges/${segment(exchange)}/${segment(topic)}` } } };
  }

  protected override async rawSource(address: string): Promise<SourcePlan> {
    const queue = queueOfPath(address);
    if (queue === undefined) return { fields: this.sourceFields({ address }) };
    const plan = await this.planQueue({ queue }, false);
    // The plan may be completed later, so it has to stay the same object.
    plan.fields = this.sourceFields({ address });
    return plan;
  }

  private planTemporary(queue: string): SourcePlan {
    const fields = this.sourceFields({ address: queuePath(queue) });
    return { fields, discard: () => this.queues.discardTemporary(queue) };
  }

  /** Consumers are what ends an alarm, so one attaches without the answers, and learns about its queue afterwards. */
  private async planQueue(address: StreamAddress, mayDeclare: boolean): Promise<SourcePlan> {
    const { queue, offset, resumption } = address;
    const plan: SourcePlan = {
      fields: {},
      deadLetters: { queue: deadLetterQueueOf(queue) },
      subjectOf: routingKeyOf,
    };
    const position = streamPosition(address, mayDeclare);
    plan.onEnded = position.onEnded;
    let stopFollowing: (() => void) | undefined;
    const describe = (info: QueueInfo | undefined): void => {
      stopFollowing?.();
      const type = info?.type ?? queueTypeOf(address);
      const isLog = type === 'stream';
      if (offset !== undefined && !isLog) this.refuse('an offset on a queue that is not a stream', address);
      Object.assign(
        plan,
        { isLog, inlet: isLog ? undefined : { queue } },
        isLog && position,
        this.limitsOf(type, info),
      );
      if (info && !isLog) Object.assign(plan, this.deadLetterRoutesOf(queue, info));
    };
    const onMissing = (): void => void (resumption && (resumption.wasDeleted = true));
    const learning = this.queues.ensure(address, mayDeclare, onMissing).then(describe);
    if (!(await this.management.endsDespiteAlarm(learning))) {
      if (plan.isLog === undefined) {
        describe(undefined);
        // The queue may turn out to be a stream only after the attach, or after the link has been lost.
        if (!plan.isLog) stopFollowing = followInCase(plan, position, address, () => this.management.isBlocked);
      }
      if (mayDeclare && !(await this.queues.exists(queue, 'receiver'))) await learning;
      learning.catch((error: AmqpError) => this.context.signal.aborted || this.context.report(error));
    }
    const filter = plan.isLog ? offsetFilter(startOf(address)) : undefined;
    plan.fields = this.sourceFields({ address: queuePath(queue), filter });
    return plan;
  }

  private limitsOf(type: string, info: QueueInfo | undefined): Partial<SourcePlan> {
    const limit = Number(info?.arguments.get('x-delivery-limit') ?? DEFAULT_DELIVERY_LIMIT);
    const isQuorum = type === 'quorum';
    return {
      deliveryLimit: isQuorum && limit >= 0 ? limit : undefined,
      isLimitDefault: !info?.arguments.has('x-delivery-limit'),
      reordersReleased: isQuorum,
      countsReleases: isQuorum && !this.isAtLeast(4, 3),
      retryOutcome: isQuorum && info && this.isAtLeast(4, 3) ? delayedReturn : undefined,
    };
  }

  private deadLetterRoutesOf(queue: string, info: QueueInfo): Partial<SourcePlan> {
    const routes = new RabbitMqDeadLetters(this.context, this.queues, queue, info);
    // The broker uses the route at the delivery limit. Nothing waits for this, and a copy that fails says why.
    if (routes.isDefault && this.context.declare) this.queues.ensure({ queue: deadLetterQueueOf(queue) }).catch(ignore);
    const { operatorRoute, keptRejection, holdsUnroutable } = routes;
    return { operatorRoute, keptRejection, holdsUnroutable };
  }

  private isAtLeast(major: number, minor: number): boolean {
    const [first, second] = String(this.context.remote.properties?.version).split('.').map(Number);
    return first > major || (first === major && second >= minor);
  }
}

/** From 4.3 a quorum queue holds a returned message back itself. That needs no copy, no other queue and no permission. */
function delayedReturn(time: number, attempts: number): Outcome {
  const messageAnnotations = { 'x-opt-delivery-time': BigInt(Math.ceil(time)), [OutcomeAnnotation.attempts]: attempts };
  return { kind: 'modified', deliveryFailed: false, messageAnnotations };
}

function longestNameFor(address: NodeAddress): string {
  if (isQueue(address)) return isDeadLetterQueue(address.queue) ? address.queue : deadLetterQueueOf(address.queue);
  if (!isTopic(address)) return '';
  return address.subscription === undefined ? address.topic : longestNameFor(subscriptionOf(address));
}

function subscriptionOf(address: TopicAddress): QueueAddress {
  const { exchange = DEFAULT_TOPIC_EXCHANGE, topic, type, arguments: own } = address;
  const name = (exchange === DEFAULT_TOPIC_EXCHANGE ? '' : `${exchange}.`) + subscriptionQueueOf(address);
  return { queue: escapeName(name, RESERVED_PREFIX), type, arguments: own, bindings: [{ exchange, key: topic }] };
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
