import type { ErrorCondition } from '../../codec/errors.js';
import type { Message } from '../../codec/message.js';
import type { Outcome } from '../../frames/performatives.js';
import { deadLetterQueueOf, type NodeAddress } from '../address.js';
import { LinkError } from '../errors.js';
import type { DialectContext } from './dialect.js';
import { OutcomeAnnotation, routingKeyOf } from './rabbitmq-annotations.js';
import { segment, type QueueInfo } from './rabbitmq-management.js';
import type { RabbitMqQueues } from './rabbitmq-queues.js';

const LENGTH_LIMITS = ['x-max-length', 'x-max-length-bytes'];

/**
 * What a queue's arguments say about its dead letters. RabbitMQ drops a rejected message that its route takes to no
 * queue or to a full one, and a route set by policy cannot be seen from here.
 */
export class RabbitMqDeadLetters {
  private readonly exchange: unknown;
  private readonly key: unknown;
  private isExchangeOpen = false;

  constructor(
    private readonly context: DialectContext,
    private readonly queues: RabbitMqQueues,
    private readonly queue: string,
    private readonly info: QueueInfo,
  ) {
    this.exchange = info.arguments.get('x-dead-letter-exchange');
    this.key = info.arguments.get('x-dead-letter-routing-key');
  }

  /** Whether the route is the one that this package declares. */
  get isDefault(): boolean {
    return this.exchange === '' && this.key === deadLetterQueueOf(this.queue);
  }

  /** A queue may be full, and bindings cannot be listed. So the dead letter is sent, and the outcome says if it was kept. */
  readonly operatorRoute = async (message: Message | undefined): Promise<'reject' | NodeAddress | undefined> => {
    const { exchange } = this;
    if (typeof exchange !== 'string' || this.isDefault) return undefined;
    if (exchange === '') {
      if (typeof this.key !== 'string' || !(await this.queues.exists(this.key, 'sender'))) return undefined;
      return this.holdsUnroutable ? 'reject' : { queue: this.key };
    }
    const key = typeof this.key === 'string' ? this.key : ((message && routingKeyOf(message)) ?? this.queue);
    const address = `/exchanges/${segment(exchange)}${key === '' ? '' : `/${segment(key)}`}`;
    this.isExchangeOpen ||= await this.mayAttach(address);
    return this.isExchangeOpen ? { address } : undefined;
  };

  /** A rejection's error is not recorded, but a quorum queue keeps the annotations of a `modified`. */
  readonly keptRejection = async (reason: ErrorCondition | undefined): Promise<Outcome | undefined> => {
    if (!this.holdsUnroutable && !(await this.leadsToUnboundedQueue())) return undefined;
    if (this.info.type !== 'quorum') return { kind: 'rejected' };
    const messageAnnotations = {
      [OutcomeAnnotation.reason]: reason?.condition ?? 'rejected',
      ...(reason?.description !== undefined && { [OutcomeAnnotation.description]: reason.description }),
    };
    return { kind: 'modified', deliveryFailed: true, undeliverableHere: true, messageAnnotations };
  };

  /** With at-least-once dead-lettering the queue holds on to a message until another has confirmed it. */
  get holdsUnroutable(): boolean {
    const { type, arguments: all } = this.info;
    const isAtLeastOnce = all.get('x-dead-letter-strategy') === 'at-least-once';
    return (
      type === 'quorum' && this.exchange !== undefined && isAtLeastOnce && all.get('x-overflow') === 'reject-publish'
    );
  }

  /** During an alarm no queue can be looked at. */
  private async leadsToUnboundedQueue(): Promise<boolean> {
    if (this.exchange !== '' || typeof this.key !== 'string' || this.queues.isBlocked) return false;
    const target = await this.queues.lookUp(this.key);
    return typeof target !== 'string' && !LENGTH_LIMITS.some((limit) => target.arguments.has(limit));
  }

  /** A refusal ends its session, so it is asked for on one that has no other link. */
  private async mayAttach(address: string): Promise<boolean> {
    try {
      await this.context.probe('sender', { source: {}, target: { address } });
      return true;
    } catch (error) {
      if (error instanceof LinkError) return false;
      throw error;
    }
  }
}
