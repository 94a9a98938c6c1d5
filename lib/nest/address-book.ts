import { ConfigurationError, type NodeAddress, type QueueAddress } from '../client/index.js';
import {
  addressKey,
  hasWildcards,
  isQueue,
  isTopic,
  mergeAddresses,
  queueNamed,
  toNodeAddress,
} from '../client/internal.js';
import { quoted } from '../codec/printable.js';
import type { AmqpOptions, PatternAddress } from './amqp.options.js';
import { groupBy } from './group-by.js';

const MAX_REMEMBERED = 10_000;

/** Where one pattern lives. */
export interface Place {
  address: NodeAddress;
  /** The same for patterns that share a link. */
  key: string;
  anySubject: boolean;
  hasEnvelope: boolean;
}

export function destinationOf(address: NodeAddress): string {
  return isQueue(address) ? address.queue : isTopic(address) ? address.topic : address.address;
}

/** Merges the addresses of one node, in time that is linear also when they all have one list of bindings. */
export function mergeAll(addresses: readonly NodeAddress[]): NodeAddress {
  const merged = addresses.reduce((first, next) => ({ ...next, ...first }));
  if (!isQueue(merged) || !merged.bindings) return merged;
  const lists = new Set(addresses.map((address) => (isQueue(address) && address.bindings) || []));
  return mergeAddresses(merged, { ...merged, bindings: [...lists].flat() });
}

/** The same for every spelling of an object pattern. */
function canonical(pattern: string): string {
  const sortKeys = (_key: string, value: unknown): unknown =>
    typeof value === 'object' && value !== null
      ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)))
      : value;
  try {
    return pattern.startsWith('{') ? JSON.stringify(JSON.parse(pattern), sortKeys) : pattern;
  } catch {
    return pattern;
  }
}

function toPlace(entry: PatternAddress, path: string): Place {
  const checked = toNodeAddress(entry, path, ['anySubject', 'envelope']) as Exclude<PatternAddress, string>;
  const { anySubject, envelope, ...address } = checked;
  if (envelope !== undefined && envelope !== 'nest-rmq')
    throw new ConfigurationError(`${path}.envelope must be 'nest-rmq'`);
  const takesAll = isTopic(address) ? hasWildcards(address.topic) : !isQueue(address);
  return { address, key: addressKey(address), anySubject: anySubject ?? takesAll, hasEnvelope: envelope !== undefined };
}

/** Maps patterns to addresses, by the options `addresses` and `defaultAddress`. */
export class AddressBook {
  private readonly mapped = new Map<string, Place>();
  private readonly fallback: Place | undefined;
  private readonly shared = new Map<string, NodeAddress>();
  /** The keys of the nodes on which a pattern speaks the envelope. */
  private readonly enveloped: Set<string>;
  private readonly remembered = new Map<string, Place>();

  constructor({ addresses = {}, defaultAddress }: AmqpOptions) {
    for (const [pattern, entry] of Object.entries(addresses)) {
      this.mapped.set(canonical(pattern), toPlace(entry, `options.addresses[${quoted(pattern)}]`));
    }
    this.fallback = defaultAddress === undefined ? undefined : toPlace(defaultAddress, 'options.defaultAddress');
    const places = [...this.mapped.values(), ...(this.fallback ? [this.fallback] : [])];
    this.enveloped = new Set(places.filter(({ hasEnvelope }) => hasEnvelope).map(({ key }) => key));
    // Patterns that share a queue share its links, so whichever comes first has to declare it as all of them ask.
    for (const [key, sharing] of groupBy(places, ({ key }) => key))
      this.shared.set(key, mergeAll(sharing.map(({ address }) => address)));
    for (const place of places) place.address = this.withDeclarationOfAll(place);
  }

  /** Whether the options say where the pattern lives. */
  hasAddressFor(pattern: string): boolean {
    return this.fallback !== undefined || this.mapped.has(canonical(pattern));
  }

  placeOf(pattern: string): Place {
    let place = this.remembered.get(pattern);
    if (place) return place;
    place =
      this.mapped.get(canonical(pattern)) ??
      this.fallback ??
      toPlace({ ...queueNamed(pattern), anySubject: true }, 'A pattern as a name');
    if (isQueue(place.address) && place.address.queue === pattern) {
      place = { ...place, address: this.withDeclarationOfAll(place), anySubject: true };
    }
    if (this.remembered.size >= MAX_REMEMBERED) this.remembered.clear();
    this.remembered.set(pattern, place);
    return place;
  }

  private withDeclarationOfAll({ key, address }: Place): NodeAddress {
    const shared: Partial<QueueAddress> = this.shared.get(key) ?? {};
    const declared: NodeAddress & Partial<QueueAddress> = { ...address };
    if (shared.bindings) declared.bindings = shared.bindings;
    if (shared.arguments) declared.arguments ??= shared.arguments;
    if (shared.type) declared.type ??= shared.type;
    // An offset implies a stream, but where to start in it is each pattern's own matter.
    else if (shared.offset !== undefined && declared.offset === undefined) declared.type ??= 'stream';
    if (!this.enveloped.has(key) || !isQueue(declared)) return declared;
    // The built-in transport asserts a plain classic queue, and fails on one that was declared in any other way.
    return { type: 'classic', arguments: { 'x-dead-letter-exchange': null }, ...declared };
  }
}
