import { randomUUID } from 'node:crypto';
import { quoted } from '../../codec/printable.js';
import type { AttachFields } from '../../engine/link-endpoint.js';
import { RELEASED, type Outcome, type Source } from '../../frames/performatives.js';
import {
  deadLetterQueueOf,
  DEFAULT_TOPIC_EXCHANGE,
  isTopic,
  type NodeAddress,
  type QueueAddress,
  type TopicAddress,
} from '../address.js';
import { ConfigurationError, LinkError, UnsupportedError } from '../errors.js';
import type { LinkPlan } from '../links/link-plan.js';
import type { SourcePlan } from '../receiving/receiving-dialect.js';
import { Dialect, type DialectContext } from './dialect.js';

const EXISTING_QUEUE = '/amq/queue/';

/** The plugin unescapes nothing but a slash, so `%2F` needs another spelling. One with a tilde could crash it. */
const segment = (name: string): string => name.replaceAll('%2F', '%252F').replaceAll('/', '%2F');
const topicPath = ({ exchange = DEFAULT_TOPIC_EXCHANGE, topic }: TopicAddress): string =>
  `/exchange/${segment(exchange)}/${segment(topic)}`;

/** RabbitMQ 3 with the plugin rabbitmq_amqp1_0. */
export class RabbitMq3Dialect extends Dialect {
  override readonly name = 'rabbitmq3';
  private lastRecheck: Promise<void> = Promise.resolve();

  constructor(context: DialectContext) {
    super(context);
    Object.assign(this.features, {
      transactions: false,
      anonymousRelay: false,
      selectors: false,
      scheduling: false,
      drain: false,
      settleModeSecond: false,
      undeliverableHere: false,
      // The plugin ends the session for a frame without a payload, as the last of a streamed body would be.
      keepsOneDataSection: true,
      mishandlesAbort: true,
      keepsUnsettledWithSession: true,
      // The plugin sets the queue's credit from a count that leaves out what is on its way.
      creditTolerance: 65_536,
    });
  }

  /** A receiver on an exchange gets an exclusive queue that is bound to it. */
  override temporarySource(): Promise<SourcePlan> {
    return Promise.resolve({ fields: this.sourceFields({ address: `/exchange/amq.direct/reply-${randomUUID()}` }) });
  }

  /** A bare name or `/queue/name` would create the queue. */
  override replyRoute(replyTo: string): { address: string; viaRelay: boolean } {
    if (/^\/(exchange\/[^/]+|amq\/queue|topic)\/[^/]+$/.test(replyTo)) return { address: replyTo, viaRelay: false };
    const queue = /^(?:\/queues?\/)?([^/]+)$/.exec(replyTo)?.[1];
    if (!queue) throw new ConfigurationError(`${quoted(replyTo)} is not the address of a RabbitMQ queue or exchange`);
    return { address: EXISTING_QUEUE + queue, viaRelay: false };
  }

  /** Any `modified` ends the session. */
  override translateOutcome(outcome: Outcome): Outcome {
    if (outcome.kind !== 'modified') return outcome;
    if (!outcome.undeliverableHere && !outcome.messageAnnotations) return RELEASED;
    throw new UnsupportedError(
      'RabbitMQ 3 has no modified outcome, so it takes neither undeliverableHere nor annotations',
    );
  }

  protected override checkAddress(address: NodeAddress): void {
    super.checkAddress(isTopic(address) ? { ...address, exchange: undefined } : address);
  }

  protected override sourceFields(source: Source): AttachFields {
    return { source };
  }

  protected override async queueSource({ queue }: QueueAddress): Promise<SourcePlan> {
    const address = await this.ensureQueue(queue);
    const deadLetters = { queue: deadLetterQueueOf(queue) };
    return {
      fields: this.sourceFields({ address }),
      verify: () => this.recheckQueue(address),
      deadLetters,
      inlet: { queue },
    };
  }

  protected override async queueTarget({ queue }: QueueAddress): Promise<LinkPlan> {
    const address = await this.ensureQueue(queue);
    return { fields: { target: { address } }, verify: () => this.recheckQueue(address) };
  }

  protected override topicSource(address: TopicAddress): SourcePlan {
    if (address.subscription !== undefined) {
      this.refuse('named subscriptions', address, 'Bind a queue to the exchange on the broker, and use { queue }.');
    }
    return {
      fields: this.sourceFields({ address: topicPath(address) }),
      deadLetters: { queue: deadLetterQueueOf(address.topic) },
    };
  }

  protected override topicTarget(address: TopicAddress): LinkPlan {
    return { fields: { target: { address: topicPath(address) } } };
  }

  protected override rawSource(address: string): SourcePlan {
    const queue = /^(?:\/amq\/queue\/|\/queue\/)?([^/]+)$/.exec(address)?.[1].replaceAll('%2F', '/');
    return {
      fields: this.sourceFields({ address }),
      ...(queue !== undefined && { deadLetters: { queue: deadLetterQueueOf(queue) }, inlet: { queue } }),
    };
  }

  protected override async rawTarget(address: string): Promise<LinkPlan> {
    if (!address.startsWith(EXISTING_QUEUE)) return { fields: { target: { address } } };
    await this.requireQueue(address);
    return { fields: { target: { address } }, verify: () => this.recheckQueue(address) };
  }

  /** The plugin accepts and loses a send to a missing queue, and tells a consumer nothing. Only a new receiver fails. */
  private requireQueue(address: string): Promise<void> {
    return this.context.probe('receiver', { source: { address }, target: {} });
  }

  /** Probes run in turn. These join that line one by one, so that a new link never waits behind all open ones. */
  private recheckQueue(address: string): Promise<void> {
    const check = (): Promise<void> => this.requireQueue(address);
    return (this.lastRecheck = this.lastRecheck.then(check, check));
  }

  private async ensureQueue(queue: string): Promise<string> {
    const address = EXISTING_QUEUE + segment(queue);
    try {
      await this.requireQueue(address);
    } catch (error) {
      if (!this.context.declare || !(error instanceof LinkError) || error.condition !== 'amqp:not-found') throw error;
      await this.context.probe('receiver', {
        source: { address: `/queue/${segment(queue)}`, durable: 'unsettled-state' },
        target: {},
      });
    }
    return address;
  }
}
