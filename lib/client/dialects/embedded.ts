import type { Target } from '../../frames/performatives.js';
import { deadLetterQueueOf, subscriptionQueueOf, type QueueAddress, type TopicAddress } from '../address.js';
import type { LinkPlan } from '../links/link-plan.js';
import type { SourcePlan } from '../receiving/receiving-dialect.js';
import { Dialect, type DialectContext } from './dialect.js';

/** How the embedded broker names itself in its open frame. */
export const EMBEDDED_PRODUCT = 'nestjs-amqp10 embedded broker';
/** A capability with which a terminus asks the embedded broker not to create its node. */
export const EXISTING_ONLY = 'existing-only';

const queueAddress = (queue: string): string => `/queues/${encodeURIComponent(queue)}`;
const topicAddress = (topic: string): string => `/topics/${encodeURIComponent(topic)}`;

/** The broker of `nestjs-amqp10/testing`. */
export class EmbeddedDialect extends Dialect {
  override readonly name = 'embedded';
  override readonly replyRelayTarget: Target = { capabilities: [EXISTING_ONLY] };
  private readonly capabilities: string[] | undefined;

  constructor(context: DialectContext) {
    super(context);
    Object.assign(this.features, { batches: true, undeliverableHere: false });
    this.capabilities = context.declare ? undefined : [EXISTING_ONLY];
  }

  protected override queueSource({ queue }: QueueAddress): SourcePlan {
    return this.durableSource(queueAddress(queue), queue);
  }

  protected override queueTarget({ queue }: QueueAddress): LinkPlan {
    return { fields: { target: { address: queueAddress(queue), capabilities: this.capabilities } } };
  }

  protected override topicSource(address: TopicAddress): SourcePlan {
    const { topic, subscription } = address;
    if (subscription === undefined) return { fields: this.sourceFields({ address: topicAddress(topic) }) };
    const path = `${topicAddress(topic)}/subscriptions/${encodeURIComponent(subscription)}`;
    return this.durableSource(path, subscriptionQueueOf(address));
  }

  protected override topicTarget({ topic }: TopicAddress): LinkPlan {
    return { fields: { target: { address: topicAddress(topic) } } };
  }

  protected override rawSource(address: string): SourcePlan {
    const plan = { fields: this.sourceFields({ address }), deadLetters: { address: deadLetterQueueOf(address) } };
    return address.startsWith('/topics/') ? plan : { ...plan, keepsRejected: 'all', inlet: { address } };
  }

  private durableSource(address: string, queue: string): SourcePlan {
    const fields = this.sourceFields({ address, capabilities: this.capabilities });
    return { fields, keepsRejected: 'all', inlet: { queue }, deadLetters: { queue: deadLetterQueueOf(queue) } };
  }
}
