import { AmqpError } from '../../codec/errors.js';
import { quoted } from '../../codec/printable.js';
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

/** `/queues/q` or plain `q`, `/topics/t`, and `/topics/t/subscriptions/s`. */
export function parseEmbeddedAddress(address: string): QueueAddress | TopicAddress {
  const match = /^\/(?:queues\/([^/]+)|topics\/([^/]+)(?:\/subscriptions\/([^/]+))?)$/.exec(address);
  if (!match) return { queue: address };
  try {
    const [queue, topic, subscription] = match.slice(1).map((part) => part && decodeURIComponent(part));
    return queue ? { queue } : { topic, subscription };
  } catch {
    throw new AmqpError(`The address ${quoted(address)} has a broken percent escape`, {
      condition: 'amqp:invalid-field',
    });
  }
}

/** The broker of `nestjs-amqp10/testing`. */
export class EmbeddedDialect extends Dialect {
  override readonly name = 'embedded';
  override readonly replyRelayTarget: Target = { capabilities: [EXISTING_ONLY] };
  private readonly capabilities: string[] | undefined;

  constructor(context: DialectContext) {
    super(context);
    Object.assign(this.features, { batches: true, drainsToTheEnd: true, undeliverableHere: false });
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
    if (subscription === undefined) {
      const fields = this.sourceFields({ address: topicAddress(topic) });
      return { fields, deadLetters: { queue: deadLetterQueueOf(topic) } };
    }
    const path = `${topicAddress(topic)}/subscriptions/${encodeURIComponent(subscription)}`;
    return this.durableSource(path, subscriptionQueueOf(address));
  }

  protected override topicTarget({ topic }: TopicAddress): LinkPlan {
    return { fields: { target: { address: topicAddress(topic) } } };
  }

  protected override rawSource(address: string): SourcePlan {
    const node = parseEmbeddedAddress(address);
    const plan = 'queue' in node ? this.queueSource(node) : this.topicSource(node);
    return { ...plan, fields: this.sourceFields({ address }) };
  }

  private durableSource(address: string, queue: string): SourcePlan {
    const fields = this.sourceFields({ address, capabilities: this.capabilities });
    return { fields, keepsRejected: 'all', inlet: { queue }, deadLetters: { queue: deadLetterQueueOf(queue) } };
  }
}
