import { quoted } from '../../codec/printable.js';
import { hasWildcards } from '../address-wildcards.js';
import { deadLetterQueueOf, type QueueAddress, type TopicAddress } from '../address.js';
import { ConfigurationError } from '../errors.js';
import type { LinkPlan } from '../links/link-plan.js';
import type { SourcePlan } from '../receiving/receiving-dialect.js';
import { Dialect, type DialectContext } from './dialect.js';

/**
 * ActiveMQ Classic. Its durable topic subscriptions take one consumer only, so topics are its virtual topics: each
 * named subscription is a queue that the broker fills.
 */
export class ActiveMqDialect extends Dialect {
  override readonly name = 'activemq';
  private readonly queuePrefix: string;
  private readonly topicPrefix: string;

  constructor(context: DialectContext) {
    super(context);
    Object.assign(this.features, { settleModeSecond: false, undeliverableHere: false });
    const { 'queue-prefix': queuePrefix, 'topic-prefix': topicPrefix } = context.remote.properties ?? {};
    this.queuePrefix = typeof queuePrefix === 'string' ? queuePrefix : 'queue://';
    this.topicPrefix = typeof topicPrefix === 'string' ? topicPrefix : 'topic://';
  }

  /** A comma would make a composite destination, and a question mark would start its options. */
  override replyRoute(replyTo: string): { address: string; viaRelay: boolean } {
    if (/[,?]/.test(replyTo)) throw new ConfigurationError(`${quoted(replyTo)} is not the address of one destination`);
    return super.replyRoute(replyTo);
  }

  protected override queueSource({ queue }: QueueAddress): SourcePlan {
    return {
      fields: this.sourceFields({ address: this.queuePrefix + queue, capabilities: ['queue'] }),
      keepsRejected: 'durable',
      inlet: { queue },
      deadLetters: { queue: deadLetterQueueOf(queue) },
    };
  }

  protected override queueTarget({ queue }: QueueAddress): LinkPlan {
    return { fields: { target: { address: this.queuePrefix + queue, capabilities: ['queue'] } } };
  }

  protected override topicSource(address: TopicAddress): SourcePlan {
    const { topic, subscription } = address;
    if (/(^|\.)#\./.test(topic)) this.refuse('a # before the last word', address);
    const name = `VirtualTopic.${topic.replace(/(^|\.)#$/, '$1>')}`;
    if (subscription === undefined) {
      return { fields: this.sourceFields({ address: this.topicPrefix + name, capabilities: ['topic'] }) };
    }
    if (hasWildcards(topic)) this.refuse('wildcards in a named subscription', address);
    if (subscription.includes('.')) this.refuse('a dot in the name of a subscription', address);
    return this.queueSource({ queue: `Consumer.${subscription}.${name}` });
  }

  protected override topicTarget({ topic }: TopicAddress): LinkPlan {
    return { fields: { target: { address: `${this.topicPrefix}VirtualTopic.${topic}`, capabilities: ['topic'] } } };
  }
}
