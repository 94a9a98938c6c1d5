import { printable, quoted } from '../../codec/printable.js';
import type { Attach, Source } from '../../frames/performatives.js';
import {
  deadLetterQueueOf,
  DEFAULT_TOPIC_EXCHANGE,
  describeAddress,
  isQueue,
  isTopic,
  type NodeAddress,
  type QueueAddress,
  type TopicAddress,
} from '../address.js';
import { hasWildcards } from '../address-wildcards.js';
import { ConfigurationError, LinkError } from '../errors.js';
import type { LinkPlan } from '../links/link-plan.js';
import type { SourcePlan } from '../receiving/receiving-dialect.js';
import { ALL_OUTCOMES, Dialect, sharedSubscriptionName, type DialectContext } from './dialect.js';
import { escapeName } from './names.js';

/** A slash parts an exchange from a routing key, `$` starts the broker's own nodes, and a blank name is the relay. */
const QUEUE_SYNTAX = /\/|^\$|^[\0- ](?=[\0- ]*$)/g;
const INLET_EXCHANGE = 'amq.direct';
/** How the broker spells these characters in the name of a subscription's queue. */
const MANGLED: Record<string, string> = { _: '__', '.': '_:', '(': '_O', ')': '_C', '<': '_L', '>': '_R' };

/** Qpid Broker-J. A topic is the exchange of that name if there is one, and else a routing key on `amq.topic`. */
export class QpidDialect extends Dialect {
  override readonly name = 'qpid';
  /**
   * Unless a sender lists the outcome `rejected`, a message without a route ends its link, and the transfers that are on
   * their way then end the connection.
   */
  readonly senderSource: Source = { outcomes: ALL_OUTCOMES };
  private readonly exchanges = new Map<string, Promise<boolean>>();

  constructor(context: DialectContext) {
    super(context);
    // It offers delays on each link rather than on the connection, and rejects a message whose queue would not hold it.
    Object.assign(this.features, {
      scheduling: true,
      browsing: true,
      overrunsWindow: true,
      keepsUnsettledOnDetach: true,
    });
  }

  /** It refuses a connection, as for an unknown virtual host, with an open that has no room in it and then a close. */
  override async start(): Promise<void> {
    const { remote, physical } = this.context;
    if (remote.maxFrameSize === 0 && remote.channelMax === 0) throw await physical.ended;
  }

  /** The name of a subscription's queue has slashes, so no target can name it. A binding of its own leads there. */
  override async findInlet(address: NodeAddress, { inlet }: SourcePlan): Promise<NodeAddress | undefined> {
    if (!isQueue(address) && !isTopic(address)) {
      const name = address.address;
      return name.search(QUEUE_SYNTAX) >= 0 || (await this.isExchange(name)) ? undefined : address;
    }
    if (!isTopic(address) || address.subscription === undefined) return inlet;
    const name = sharedSubscriptionName(address).replace(/[_.()<>]/g, (char) => MANGLED[char]);
    const queue = `qpidsub_/_global__/${name}_/durable`;
    const { applicationProperties: answer = {} } = await this.context.request(
      { address: '$management' },
      {
        applicationProperties: {
          type: 'org.apache.qpid.Exchange',
          operation: 'bind',
          index: 'object-path',
          key: INLET_EXCHANGE,
          destination: queue,
          bindingKey: queue,
        },
        body: {},
      },
    );
    if (answer.statusCode === 200) return { address: `${INLET_EXCHANGE}/${queue}` };
    const reason = printable(`${String(answer.statusCode)} ${String(answer.statusDescription)}`);
    throw new LinkError(
      `Qpid would not bind ${describeAddress(address)} to ${INLET_EXCHANGE}: ${reason}. Check that the subscription exists, and that the user may bind`,
    );
  }

  protected override get hasTopicWildcards(): boolean {
    return true;
  }

  protected override queueSource({ queue }: QueueAddress): SourcePlan | Promise<SourcePlan> {
    return super.queueSource({ queue: brokerNameOf(queue) });
  }

  protected override queueTarget({ queue }: QueueAddress): LinkPlan | Promise<LinkPlan> {
    return super.queueTarget({ queue: brokerNameOf(queue) });
  }

  /**
   * The expiry policy alone makes a subscription's queue durable. A durable terminus would only be a record in the store
   * of links, for a name that never comes again, and two of those at once can deadlock Derby and end the broker.
   */
  protected override async topicSource(address: TopicAddress): Promise<SourcePlan> {
    const plan = await super.topicSource(address);
    const source = { ...plan.fields.source, durable: undefined, address: await this.pathOf(address.topic) };
    return { ...plan, fields: { ...plan.fields, source }, check: (remote) => queueInPlaceOf(address, remote) };
  }

  protected override async topicTarget({ topic }: TopicAddress): Promise<LinkPlan> {
    return super.topicTarget({ topic: await this.pathOf(topic) });
  }

  /** `exchange/key.dlq` would be another routing key, which no queue is bound by. */
  protected override rawSource(address: string): SourcePlan {
    return { fields: this.sourceFields({ address }), deadLetters: { queue: deadLetterQueueOf(address) } };
  }

  /** `exchange/key` stays what it is, too. */
  private async pathOf(topic: string): Promise<string> {
    const [name] = topic.split('/');
    return !hasWildcards(name) && (await this.isExchange(name)) ? topic : `${DEFAULT_TOPIC_EXCHANGE}/${topic}`;
  }

  /**
   * A source with a slash is looked up among the exchanges alone, before any permission, and nothing is made for it.
   * Only a yes is remembered: an exchange may be made later, and the names that are none have no limit.
   */
  private isExchange(name: string): Promise<boolean> {
    let answer = this.exchanges.get(name);
    if (answer) return answer;
    answer = this.context.probe('receiver', { source: { address: `${name}/nestjs-amqp10` }, target: {} }).then(
      () => true,
      (error: unknown) => {
        if (error instanceof LinkError && error.condition !== 'amqp:not-found') return true;
        this.exchanges.delete(name);
        if (error instanceof LinkError) return false;
        throw error;
      },
    );
    this.exchanges.set(name, answer);
    return answer;
  }
}

/**
 * A source without a slash is looked up among the queues first, and a policy may make one for it. Adding the key here
 * would change the binding of an existing subscription to a fanout exchange, for which the broker deletes its backlog.
 */
function queueInPlaceOf(address: TopicAddress, { source }: Attach): ConfigurationError | undefined {
  if (!source?.capabilities?.includes('queue')) return undefined;
  return new ConfigurationError(
    `Qpid gave ${describeAddress(address)} the queue of that name in place of the exchange. Use the topic ${quoted(`${address.topic}/#`)}, which can only be the exchange`,
  );
}

/** A name that starts with a slash lies in one of the virtual host's global address domains, or is refused. */
function brokerNameOf(queue: string): string {
  return queue.startsWith('/') ? queue : escapeName(queue, QUEUE_SYNTAX);
}
