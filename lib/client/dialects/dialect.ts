import { randomUUID } from 'node:crypto';
import { Described } from '../../codec/described.js';
import type { AmqpError } from '../../codec/errors.js';
import type { Message } from '../../codec/message.js';
import { quoted } from '../../codec/printable.js';
import { mergeEntries } from '../../codec/typing.js';
import type { AttachFields } from '../../engine/link-endpoint.js';
import { RELEASED, type Open, type Outcome, type Role, type Source, type Target } from '../../frames/performatives.js';
import { hasWildcards } from '../address-wildcards.js';
import {
  deadLetterQueueOf,
  describeAddress,
  isQueue,
  isTopic,
  subscriptionPathOf,
  subscriptionQueueOf,
  type NodeAddress,
  type QueueAddress,
  type TopicAddress,
} from '../address.js';
import type { PhysicalConnection } from '../connecting/physical-connection.js';
import { ConfigurationError, UnsupportedError } from '../errors.js';
import type { DialectFeatures, LinkPlan } from '../links/link-plan.js';
import type { RequestNode } from '../links/request-channel.js';
import type { Credentials, TokenCredential } from '../options/credentials.js';
import type { SourcePlan } from '../receiving/receiving-dialect.js';
import type { ScheduledMessage } from '../sending/sending-dialect.js';
import { escapeName, requireWholeCharacters } from './names.js';

const SELECTOR_FILTER = 'jms-selector';
const SELECTOR_DESCRIPTOR = 'apache.org:selector-filter:string';
export const ALL_OUTCOMES = ['accepted', 'rejected', 'released', 'modified'].map((name) => `amqp:${name}:list`);
/** The options of an address that only RabbitMQ 4 knows. */
const RABBITMQ_OPTIONS = ['type', 'arguments', 'bindings', 'offset', 'exchange'];

/** What a dialect may know and do. It belongs to one connection, and a new one gets a new dialect. */
export interface DialectContext {
  /** The broker's open frame. */
  readonly remote: Open;
  readonly host: string;
  /** The port, if the URL names one. */
  readonly port: number | undefined;
  /** The option `declare`. */
  readonly declare: boolean;
  /** The option `replyQueue`. */
  readonly replyQueue: string | undefined;
  /** Fires when the connection has ended. */
  readonly signal: AbortSignal;
  /** @internal The connection itself, for what a built-in dialect cannot do with a request or a probe. */
  readonly physical: PhysicalConnection;
  /** What this connection logged in with. */
  login(): { credentials?: Credentials; usesSharedKey: boolean; tokenCredential?: TokenCredential };
  /** Asks the credentials provider again. */
  renewCredentials(): Promise<Credentials | undefined>;
  /** Sends a request to a node of the broker and returns the reply. */
  request(node: RequestNode, message: Message): Promise<Message>;
  /** Attaches a link and closes it again. Rejects if the broker refuses it. */
  probe(role: Role, fields: AttachFields): Promise<void>;
  /** Reports a failure of background work. */
  report(error: AmqpError): void;
}

/** Speaks to any AMQP 1.0 broker as the specification says. Extend it for a broker with ways of its own. */
export class Dialect {
  readonly name: string = 'generic';
  readonly features: DialectFeatures;
  /** The target of the anonymous link that carries replies. */
  readonly replyRelayTarget: Target = {};

  constructor(protected readonly context: DialectContext) {
    const offered = context.remote.offeredCapabilities ?? [];
    this.features = {
      transactions: true,
      anonymousRelay: offered.includes('ANONYMOUS-RELAY'),
      selectors: true,
      scheduling: offered.includes('DELAYED_DELIVERY'),
      drain: true,
      settleModeSecond: true,
      batches: false,
      undeliverableHere: true,
      releasesIfMissing: false,
      creditTolerance: 0,
    };
  }

  /** While the broker takes no message from anybody: why, as a clause for an error. */
  get blockage(): string | undefined {
    return undefined;
  }

  /** Runs once the connection is open, before any link. */
  start(): Promise<void> {
    return Promise.resolve();
  }

  /** Plans a receiver, and declares what it needs. */
  async source(address: NodeAddress): Promise<SourcePlan> {
    requireWholeCharacters(address);
    this.checkAddress(address);
    if (address.selector !== undefined && !this.features.selectors) this.refuse('selectors', address);
    let plan: SourcePlan;
    if (isQueue(address)) plan = await this.queueSource(address);
    else if (isTopic(address)) plan = await this.topicSource(address);
    else plan = await this.rawSource(address.address);
    // The link of a shared subscription has only the topic for its address, and that of an unnamed one may have any.
    if (isTopic(address) && (address.subscription === undefined || isSharedSubscription(plan))) {
      plan = { ...plan, recordedSource: subscriptionPathOf(address) };
    }
    return address.selector === undefined ? plan : this.withSelector(plan, address);
  }

  /** Plans a sender, and declares what it needs. */
  async target(address: NodeAddress): Promise<LinkPlan> {
    requireWholeCharacters(address);
    this.checkAddress(address);
    if (isQueue(address)) return this.queueTarget(address);
    if (!isTopic(address)) return this.rawTarget(address.address);
    if (hasWildcards(address.topic))
      throw new ConfigurationError(`Cannot send to ${describeAddress(address)}: it has wildcards`);
    return this.topicTarget(address);
  }

  /** Plans a receiver on a queue that lasts as long as the link or the connection. Replies come through one. */
  temporarySource(): Promise<SourcePlan> {
    return Promise.resolve({
      fields: this.sourceFields({ dynamic: true, expiryPolicy: 'link-detach', capabilities: ['temporary-queue'] }),
    });
  }

  /** How a reply gets to a `reply-to`. That is a peer's text, so this throws if it cannot be an address. */
  replyRoute(replyTo: string): { address: string; viaRelay: boolean } {
    return { address: replyTo, viaRelay: this.features.anonymousRelay };
  }

  /** @internal The inlet of a source, also where it takes a question to the broker to know it. */
  findInlet(_address: NodeAddress, plan: SourcePlan): Promise<NodeAddress | undefined> {
    return Promise.resolve(plan.inlet);
  }

  /** @internal How to reach a dead-letter address that the user gave, so that the broker keeps what it accepts. */
  deadLetterAddress(address: NodeAddress): NodeAddress {
    return address;
  }

  /** @internal Makes the copy of a received message one that the broker does not take for a repeat. */
  prepareCopy(copy: Message): Message {
    return copy;
  }

  /** @internal Throws if delayed messages would not wait, although the broker offers them. */
  verifyScheduling(_address: NodeAddress): Promise<void> {
    return Promise.resolve();
  }

  /**
   * Throws for a message that the broker would answer by ending the link. `send` asks only about one that has
   * annotations, application properties or a footer.
   */
  checkMessage(_message: Message): void {}

  /** Gives the outcome that has the wanted effect on this broker. */
  translateOutcome(outcome: Outcome): Outcome {
    return outcome;
  }

  /** Prepares a message to arrive at a later time. */
  schedule(message: Message, address: NodeAddress, time: Date): Promise<ScheduledMessage> {
    if (!this.features.scheduling) this.refuse('delayed messages', address);
    return Promise.resolve(annotated(message, { 'x-opt-delivery-time': BigInt(time.getTime()) }));
  }

  protected queueSource({ queue }: QueueAddress): SourcePlan | Promise<SourcePlan> {
    const fields = this.sourceFields({ address: queue, capabilities: ['queue'] });
    return { fields, inlet: { queue }, deadLetters: { queue: deadLetterQueueOf(queue) } };
  }

  protected queueTarget({ queue }: QueueAddress): LinkPlan | Promise<LinkPlan> {
    return { fields: { target: { address: queue, capabilities: ['queue'] } } };
  }

  /** A named subscription is a shared durable one, as the AMQP JMS mapping defines it. */
  protected topicSource(address: TopicAddress): SourcePlan | Promise<SourcePlan> {
    const { topic, subscription } = address;
    if (hasWildcards(topic) && !this.hasTopicWildcards) this.refuse('topic wildcards', address);
    if (subscription === undefined) {
      const fields = this.sourceFields({ address: topic, capabilities: ['topic'] });
      return { fields, deadLetters: { queue: deadLetterQueueOf(topic) } };
    }
    if (!this.context.remote.offeredCapabilities?.includes('SHARED-SUBS')) this.refuse('shared subscriptions', address);
    return {
      // What follows the bar only tells links apart.
      name: `${sharedSubscriptionName(address)}|${randomUUID()}`,
      fields: this.sourceFields({
        address: topic,
        capabilities: ['topic', 'shared', 'global'],
        durable: 'unsettled-state',
        expiryPolicy: 'never',
        distributionMode: 'copy',
      }),
      deadLetters: { queue: deadLetterQueueOf(subscriptionQueueOf(address)) },
    };
  }

  protected topicTarget({ topic }: TopicAddress): LinkPlan | Promise<LinkPlan> {
    return { fields: { target: { address: topic, capabilities: ['topic'] } } };
  }

  protected rawSource(address: string): SourcePlan | Promise<SourcePlan> {
    return { fields: this.sourceFields({ address }), deadLetters: { address: deadLetterQueueOf(address) } };
  }

  protected rawTarget(address: string): LinkPlan | Promise<LinkPlan> {
    return { fields: { target: { address } } };
  }

  /** Whether the broker reads `*` and `#` in a topic. */
  protected get hasTopicWildcards(): boolean {
    return false;
  }

  protected sourceFields(source: Source): AttachFields {
    return { source: { defaultOutcome: RELEASED, outcomes: ALL_OUTCOMES, ...source } };
  }

  /** Throws for an option of the address that this broker would ignore. */
  protected checkAddress(address: NodeAddress): void {
    const option = RABBITMQ_OPTIONS.find((name) => (address as unknown as Record<string, unknown>)[name] !== undefined);
    if (option) this.refuse(`the address option ${quoted(option)}`, address);
  }

  protected refuse(feature: string, address: NodeAddress, fix = ''): never {
    throw new UnsupportedError(
      `The ${this.name} dialect does not support ${feature}, which ${describeAddress(address)} needs. ${fix}`.trim(),
    );
  }

  private withSelector(plan: SourcePlan, address: NodeAddress): SourcePlan {
    const filter = { [SELECTOR_FILTER]: new Described(SELECTOR_DESCRIPTOR, address.selector) };
    const ignored = (): AmqpError =>
      new UnsupportedError(`The broker ignores the selector on ${describeAddress(address)}`);
    return {
      ...plan,
      fields: { ...plan.fields, source: { ...plan.fields.source, filter } },
      // A sender answers with the filters that it really applies.
      check: (remote) => (remote.source?.filter?.[SELECTOR_FILTER] ? plan.check?.(remote) : ignored()),
    };
  }
}

export const isSharedSubscription = ({ fields }: SourcePlan): boolean =>
  fields.source?.capabilities?.includes('shared') === true;

/** A bar would end the name, and subscriptions that differ only after it would be one. */
export function sharedSubscriptionName(address: TopicAddress): string {
  return escapeName(subscriptionQueueOf(address), /\|/g);
}

export function annotated(message: Message, annotations: Record<string, unknown>): ScheduledMessage {
  return { message: { ...message, messageAnnotations: mergeEntries(message.messageAnnotations, annotations) } };
}
