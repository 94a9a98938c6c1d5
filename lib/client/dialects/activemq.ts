import type { Message } from '../../codec/message.js';
import { quoted } from '../../codec/printable.js';
import { hasWildcards } from '../address-wildcards.js';
import { deadLetterQueueOf, type NodeAddress, type QueueAddress, type TopicAddress } from '../address.js';
import { ConfigurationError } from '../errors.js';
import type { LinkPlan } from '../links/link-plan.js';
import type { SourcePlan } from '../receiving/receiving-dialect.js';
import type { ScheduledMessage } from '../sending/sending-dialect.js';
import { findScheduler } from './activemq-scheduler.js';
import { Dialect, type DialectContext } from './dialect.js';
import { escapeName } from './names.js';

/** A comma makes a list, a question mark starts options, a word `*` or `>` is a wildcard, and both ends are trimmed. */
const QUEUE_SYNTAX = /[,?]|(?<=^|\.)[*>](?=\.|$)|^[\0- ]|[\0- ]$/g;
/** In a topic `*` is a wildcard to this package too, and its start is not that of the destination. */
const TOPIC_SYNTAX = /[,?]|(?<=^|\.)>(?=\.|$)|[\0- ]$/g;
const SUBSCRIPTION_SYNTAX = /[,?]|^[*>]$/g;
/** The queues that the broker fills from virtual topics. */
const SUBSCRIPTION_QUEUE = /^Consumer\.[^.]*\.VirtualTopic\./;

/**
 * ActiveMQ Classic. Its durable topic subscriptions take one consumer only, so topics are its virtual topics: each
 * named subscription is a queue that the broker fills.
 */
export class ActiveMqDialect extends Dialect {
  override readonly name = 'activemq';
  private readonly queuePrefix: string;
  private readonly topicPrefix: string;
  private hasScheduler: Promise<boolean> | undefined = undefined;

  constructor(context: DialectContext) {
    super(context);
    Object.assign(this.features, {
      settleModeSecond: false,
      undeliverableHere: false,
      browsing: true,
      showsOnlyPagedIn: true,
      settlesOnlyWhole: true,
      keepsOneDataSection: true,
      mishandlesAbort: true,
      ignoresSenderDetach: true,
      // When credit is taken back while messages are on their way, it loses count and sends more than it ever had.
      creditTolerance: 65_536,
    });
    const { 'queue-prefix': queuePrefix, 'topic-prefix': topicPrefix } = context.remote.properties ?? {};
    this.queuePrefix = typeof queuePrefix === 'string' ? queuePrefix : 'queue://';
    this.topicPrefix = typeof topicPrefix === 'string' ? topicPrefix : 'topic://';
  }

  /** It offers delays whether or not its scheduler runs, and without one delivers at once. */
  override async verifyScheduling(address: NodeAddress): Promise<void> {
    if (await (this.hasScheduler ??= findScheduler(this.context.physical))) return;
    this.refuse('delayed messages without its scheduler', address, 'Set schedulerSupport="true" on the broker.');
  }

  override async schedule(message: Message, address: NodeAddress, time: Date): Promise<ScheduledMessage> {
    await this.verifyScheduling(address);
    return super.schedule(message, address, time);
  }

  override replyRoute(replyTo: string): { address: string; viaRelay: boolean } {
    if (/[,?]|(^|[./])[*>](\.|$)/.test(replyTo))
      throw new ConfigurationError(`${quoted(replyTo)} is not the address of one destination`);
    return super.replyRoute(replyTo);
  }

  /**
   * A rejected message goes to `ActiveMQ.DLQ` if it is durable. The copies of a virtual topic's message share an id,
   * and that queue keeps only the first.
   */
  protected override queueSource(address: QueueAddress): SourcePlan {
    const queue = escapeName(address.queue, QUEUE_SYNTAX);
    return {
      fields: this.sourceFields({ address: this.queuePrefix + queue, capabilities: ['queue'] }),
      keepsRejected: SUBSCRIPTION_QUEUE.test(queue) ? undefined : 'durable',
      keepsReleased: true,
      inlet: { queue },
      deadLetters: { queue: deadLetterQueueOf(queue) },
    };
  }

  protected override queueTarget({ queue }: QueueAddress): LinkPlan {
    const address = this.queuePrefix + escapeName(queue, QUEUE_SYNTAX);
    return { fields: { target: { address, capabilities: ['queue'] } } };
  }

  protected override topicSource(address: TopicAddress): SourcePlan {
    const { topic, subscription } = address;
    if (/(^|\.)#\./.test(topic)) this.refuse('a # before the last word', address);
    const name = virtualTopic(topic).replace(/\.#$/, '.>');
    if (subscription === undefined) {
      const fields = this.sourceFields({ address: this.topicPrefix + name, capabilities: ['topic'] });
      return { fields, deadLetters: { queue: deadLetterQueueOf(topic) } };
    }
    if (hasWildcards(topic)) this.refuse('wildcards in a named subscription', address);
    if (subscription.includes('.')) this.refuse('a dot in the name of a subscription', address);
    return this.queueSource({ queue: `Consumer.${escapeName(subscription, SUBSCRIPTION_SYNTAX)}.${name}` });
  }

  protected override topicTarget({ topic }: TopicAddress): LinkPlan {
    return { fields: { target: { address: this.topicPrefix + virtualTopic(topic), capabilities: ['topic'] } } };
  }

  /** Its dead letters get a queue, whatever it is: a topic would drop them, and `?options.dlq` is the source again. */
  protected override rawSource(address: string): SourcePlan {
    const [, prefix, name] = /^([a-z-]+:\/\/)?([^?]*)/.exec(address)!;
    const isOneQueue = (prefix === undefined || prefix === this.queuePrefix) && name.search(QUEUE_SYNTAX) < 0;
    const deadLetters: NodeAddress = { queue: deadLetterQueueOf(name) };
    return {
      ...(isOneQueue ? this.queueSource({ queue: name }) : { deadLetters }),
      fields: this.sourceFields({ address }),
    };
  }
}

const virtualTopic = (topic: string): string => `VirtualTopic.${escapeName(topic, TOPIC_SYNTAX)}`;
