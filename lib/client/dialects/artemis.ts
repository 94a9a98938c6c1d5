import {
  deadLetterQueueOf,
  isQueue,
  isTopic,
  type NodeAddress,
  type QueueAddress,
  type TopicAddress,
} from '../address.js';
import { LinkError } from '../errors.js';
import type { LinkPlan } from '../links/link-plan.js';
import type { SourcePlan } from '../receiving/receiving-dialect.js';
import { Dialect, sharedSubscriptionName, type DialectContext } from './dialect.js';
import { escapeName } from './names.js';

/** A question mark starts options, two colons part an address from its queue, and a word `*` or `#` is a wildcard. */
const QUEUE_SYNTAX = /\?|:{2,}|(?<=^|\.)[*#](?=\.|$)/g;
/** In a topic the wildcards are those of this package too. */
const TOPIC_SYNTAX = /\?|:{2,}/g;

/**
 * ActiveMQ Artemis follows the JMS mapping, as the generic dialect does. Whether it keeps a rejected message depends
 * on its dead-letter address, which a client cannot see, so dead letters are copied.
 */
export class ArtemisDialect extends Dialect {
  override readonly name = 'artemis';

  constructor(context: DialectContext) {
    super(context);
    Object.assign(this.features, {
      confirmsEnlistment: true,
      browsing: true,
      settlesOnlyWhole: true,
      // A large message that follows an aborted large one on its link can leave the whole connection unanswered.
      mishandlesAbort: true,
    });
  }

  /** A raw address that is multicast has no way to one consumer, and refuses a receiver that asks for a queue. */
  override async findInlet(address: NodeAddress, { inlet }: SourcePlan): Promise<NodeAddress | undefined> {
    if (inlet || isQueue(address) || isTopic(address)) return inlet;
    const queue = withoutOptions(address.address);
    if (queue.search(QUEUE_SYNTAX) >= 0) return undefined;
    try {
      await this.context.probe('receiver', { source: { address: queue, capabilities: ['queue'] }, target: {} });
      return { queue };
    } catch (error) {
      if (error instanceof LinkError && error.description?.includes('not configured for queue')) return undefined;
      throw error;
    }
  }

  /** A raw address is multicast unless it exists as a queue, and drops what no subscription takes. */
  override deadLetterAddress(address: NodeAddress): NodeAddress {
    return isQueue(address) || isTopic(address) ? address : { queue: withoutOptions(address.address) };
  }

  protected override get hasTopicWildcards(): boolean {
    return true;
  }

  /** `address::queue` names one queue of an address, which may be multicast. Its dead letters get a plain queue. */
  protected override async queueSource(address: QueueAddress): Promise<SourcePlan> {
    const plan = await super.queueSource({ queue: brokerNameOf(address) });
    const queue = qualifiedQueueOf(address);
    return queue === undefined ? plan : { ...plan, deadLetters: { queue: deadLetterQueueOf(queue), literal: true } };
  }

  /** The capability `queue` makes a message anycast, and a multicast queue then lets it drop. */
  protected override queueTarget(address: QueueAddress): LinkPlan | Promise<LinkPlan> {
    const queue = brokerNameOf(address);
    return qualifiedQueueOf(address) === undefined ? super.queueTarget({ queue }) : this.rawTarget(queue);
  }

  /** The broker keeps a shared subscription in the queue `<name>:global` of the topic's address. */
  protected override async topicSource(address: TopicAddress): Promise<SourcePlan> {
    const topic = escapeName(address.topic, TOPIC_SYNTAX);
    if (address.subscription === undefined) return super.topicSource({ ...address, topic });
    const escaped = { ...address, topic, subscription: escapeName(address.subscription, /:{2,}|:$/g) };
    const plan = await super.topicSource(escaped);
    // A colon at the end of the topic would be read as the first of the two.
    if (topic.endsWith(':')) return plan;
    return { ...plan, inlet: { address: `${topic}::${sharedSubscriptionName(escaped)}:global` } };
  }

  protected override topicTarget({ topic }: TopicAddress): LinkPlan | Promise<LinkPlan> {
    return super.topicTarget({ topic: escapeName(topic, TOPIC_SYNTAX) });
  }

  protected override rawSource(address: string): SourcePlan {
    const name = withoutOptions(address);
    const queue = qualifiedQueueOf({ queue: name });
    return {
      fields: this.sourceFields({ address }),
      deadLetters: { queue: deadLetterQueueOf(queue ?? name), literal: true },
      inlet: queue === undefined ? undefined : { address: name },
    };
  }
}

const withoutOptions = (address: string): string => address.split('?')[0];

/** What follows the colons of `address::queue`. */
function qualifiedQueueOf({ queue, literal }: QueueAddress): string | undefined {
  const at = literal ? -1 : queue.indexOf('::');
  return at < 0 ? undefined : queue.slice(at + 2);
}

function brokerNameOf(address: QueueAddress): string {
  return qualifiedQueueOf(address) === undefined ? escapeName(address.queue, QUEUE_SYNTAX) : address.queue;
}
