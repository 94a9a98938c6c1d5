import { quoted } from '../codec/printable.js';
import { ConfigurationError } from './errors.js';
import {
  anything,
  checkOptions,
  either,
  flag,
  isObject,
  object,
  oneOf,
  rule,
  text,
  withDefaults,
  type Rule,
} from './options/option-rules.js';

/** Where a topic is a routing key, the exchange that it is one on. */
export const DEFAULT_TOPIC_EXCHANGE = 'amq.topic';

/** How RabbitMQ 4 declares a missing queue. Other brokers refuse these options. */
export interface QueueDeclaration {
  /** Default: `quorum`, or `stream` for an address with an `offset`. */
  type?: 'quorum' | 'classic' | 'stream';
  /** Queue arguments, such as `{ 'x-max-length': 1000 }`. `null` removes a default one. */
  arguments?: Record<string, unknown>;
}

/** A queue, by its name. */
export interface QueueAddress extends QueueDeclaration {
  queue: string;
  /**
   * Makes the whole name text, as that of a pattern is. Otherwise Artemis reads `address::queue`, and Service Bus a
   * path such as `topic/Subscriptions/name`. Default: false.
   */
  literal?: boolean;
  /** A JMS selector, such as `region = 'eu'`. A broker that would ignore it fails instead. */
  selector?: string;
  /** RabbitMQ 4: exchanges to bind the queue to. A missing one is declared, by default as a topic exchange. */
  bindings?: { exchange: string; key?: string; type?: string }[];
  /** Where to start in a RabbitMQ stream. Default: `next`. */
  offset?: 'first' | 'last' | 'next' | number | bigint | Date;
}

/** A topic: every subscription gets every message. */
export interface TopicAddress extends QueueDeclaration {
  /** Words separated by dots. In a subscription, `*` stands for one word and `#` for any number. */
  topic: string;
  /** Names a durable subscription, whose instances compete. Without a name it lasts as long as the connection. */
  subscription?: string;
  /** A JMS selector. A broker that would ignore it fails instead. */
  selector?: string;
  /** RabbitMQ: the exchange on which the topic is the routing key. Default: `amq.topic`. */
  exchange?: string;
}

/** An address in the broker's own syntax, used as it is. */
export interface RawAddress {
  address: string;
  /** A JMS selector. A broker that would ignore it fails instead. */
  selector?: string;
}

/** An address as an object. */
export type NodeAddress = QueueAddress | TopicAddress | RawAddress;

/** Where messages go or come from. A string is the broker's own address; the others go through the dialect. */
export type Address = string | NodeAddress;

const DECLARATION = { type: oneOf('quorum', 'classic', 'stream'), arguments: object };
const bindings: Rule = (value, path) => {
  if (!Array.isArray(value) || !value.every((binding) => isObject(binding) && typeof binding.exchange === 'string'))
    return 'an array of { exchange, key, type }';
  return void value.forEach((binding: Record<string, unknown>, index) =>
    refuseLostRouting(binding, `${path}[${index}]`),
  );
};
const offset = either(
  oneOf('first', 'last', 'next'),
  rule('a position or a Date', (value) => Number.isSafeInteger(value) || typeof value === 'bigint' || isObject(value)),
);
const RULES: Record<string, Record<string, Rule>> = {
  queue: { queue: text, literal: flag, selector: text, bindings, offset, ...DECLARATION },
  topic: { topic: text, subscription: text, selector: text, exchange: text, ...DECLARATION },
  address: { address: text, selector: text },
};

/** Other libraries' names for what a binding matches. Ignored, they would bind it to other messages than were meant. */
function refuseLostRouting(binding: Record<string, unknown>, path: string): void {
  const needsKey = !binding.key && binding.type !== 'fanout' && binding.exchange !== 'amq.fanout';
  const isLost = ([name, value]: [string, unknown]): boolean =>
    /^(arg(ument)?s|headers)$/.test(name)
      ? isObject(value) && Object.keys(value).length > 0
      : needsKey && Boolean(value) && /key|pattern|topic/i.test(name);
  const [name] = Object.entries(binding).find(isLost) ?? [];
  if (name)
    throw new ConfigurationError(`${path} has an unknown option ${quoted(name)}. A binding matches by its key alone`);
}

/** Checks an address and gives it as a new object. `extraKeys` are those that the caller reads itself. */
export function toNodeAddress(address: unknown, path = 'The address', extraKeys: string[] = []): NodeAddress {
  const node = typeof address === 'string' ? { address } : address;
  const kinds = isObject(node) ? Object.keys(RULES).filter((kind) => node[kind] !== undefined) : [];
  if (kinds.length !== 1) {
    throw new ConfigurationError(`${path} must be a string, or an object with exactly one of queue, topic and address`);
  }
  checkOptions(node, { ...RULES[kinds[0]], ...Object.fromEntries(extraKeys.map((key) => [key, anything])) }, path);
  // Where addresses are merged, an option that is undefined would replace the other's.
  return withDefaults(node as NodeAddress, {});
}

export const isQueue = (address: NodeAddress): address is QueueAddress => (address as QueueAddress).queue !== undefined;
export const isTopic = (address: NodeAddress): address is TopicAddress => (address as TopicAddress).topic !== undefined;

/** The queue that has a pattern for its name. Only a name that could be read as a path needs the mark. */
export function queueNamed(name: string): QueueAddress {
  return /::|\//.test(name) ? { queue: name, literal: true } : { queue: name };
}

export function describeAddress(address: NodeAddress): string {
  if (isQueue(address)) return `queue ${quoted(address.queue)}`;
  if (!isTopic(address)) return `address ${quoted(address.address)}`;
  const subscription = address.subscription === undefined ? '' : `, subscription ${quoted(address.subscription)}`;
  return `topic ${quoted(address.topic)}${subscription}`;
}

/** The same for two addresses that name the same queue, topic or subscription. */
export function addressKey(address: NodeAddress): string {
  if (isQueue(address))
    return `${address.literal && address.queue.includes('::') ? 'literal' : 'queue'}:${address.queue}`;
  if (!isTopic(address)) return `address:${address.address}`;
  return `topic:${JSON.stringify([address.exchange, address.topic, address.subscription])}`;
}

/** One address for two that have the same key: it has the bindings of both, and of the other options the first's win. */
export function mergeAddresses<Node extends NodeAddress>(first: Node, second: Node): Node {
  const merged = { ...second, ...first };
  if (!isQueue(first) || !isQueue(second) || !first.bindings || !second.bindings) return merged;
  const all = [...first.bindings, ...second.bindings];
  const distinct = new Map(all.map((binding) => [JSON.stringify([binding.exchange, binding.key ?? '']), binding]));
  return { ...merged, bindings: [...distinct.values()] };
}

/** The queue behind a named subscription, on brokers where this package chooses its name. */
export function subscriptionQueueOf({ topic, subscription }: TopicAddress): string {
  return `${topic}.${subscription}`;
}

/** How a dead letter names a subscription as its source, whatever the broker calls it. */
export function subscriptionPathOf({ topic, subscription }: TopicAddress): string {
  const path = `/topics/${encodeURIComponent(topic)}`;
  return subscription === undefined ? path : `${path}/subscriptions/${encodeURIComponent(subscription)}`;
}

export const isSubscriptionPath = (source: string): boolean => source.startsWith('/topics/');
export const deadLetterQueueOf = (queue: string): string => `${queue}.dlq`;
export const isDeadLetterQueue = (queue: string): boolean => queue.endsWith('.dlq');
