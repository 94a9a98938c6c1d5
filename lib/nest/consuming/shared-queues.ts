// Addresses that differ, and that the broker at hand has one queue for.
import { ConfigurationError, type SourcePlan } from '../../client/index.js';
import { addressKey, describeAddress, isSharedSubscription } from '../../client/internal.js';
import { quoted } from '../../codec/printable.js';
import type { Consumer } from './consumer.js';

/** The queues of one start's links. Two links on one would each get messages that are meant for the other's handlers. */
export class QueueClaims {
  private readonly owners = new Map<string, Consumer>();

  /** Notes the queues of these links, and returns the first two that cannot share theirs. */
  claim(consumers: readonly Consumer[]): { pair: Consumer[]; error: ConfigurationError } | undefined {
    for (const pair of pairsSharing(consumers, queueNamesOf, this.owners)) {
      const [first, second] = pair.map(({ routes }) => routes[0].place.address.selector);
      if (first !== undefined && second !== undefined && first !== second) continue;
      const error = new ConfigurationError(
        `${describePair(pair)} are one queue on ${pair[0].receiver.broker.name}, so each would take the other's messages. ` +
          'Give one another name, or give both the same address, in the option addresses',
      );
      return { pair, error };
    }
    return undefined;
  }
}

/** Nothing is lost in a dead-letter queue that two share, so that is no reason to refuse a start. */
export function sharedDeadLetterWarnings(consumers: readonly Consumer[]): string[] {
  const usingDefault = consumers.filter(({ routes }) => routes.some((route) => route.deadLetterPolicy === 'auto'));
  const pairs = pairsSharing(usingDefault, ({ deadLetters }) => (deadLetters ? [addressKey(deadLetters)] : []));
  return [...pairs].map(
    (pair) =>
      `${describePair(pair)} both have their dead letters in ${describeAddress(pair[0].receiver.sourcePlan!.deadLetters!)}, ` +
      "so a redrive or a drop for one may take the other's. Give one a deadLetter of its own",
  );
}

/** What the plan of a link calls its queue. A log and an unnamed subscription have no such name, as they share nothing. */
function queueNamesOf(plan: SourcePlan): string[] {
  const { inlet, name, keepsRejected, fields, recordedSource } = plan;
  if (isSharedSubscription(plan)) return name === undefined ? [] : [`subscription:${name.split('|')[0]}`];
  // Service Bus has no way into a subscription, but one path to it.
  const path = keepsRejected === 'all' && !recordedSource ? fields.source?.address : undefined;
  return [inlet && addressKey(inlet), path && `path:${path}`].filter((one) => one !== undefined);
}

function* pairsSharing(
  consumers: readonly Consumer[],
  namesOf: (plan: SourcePlan) => string[],
  owners = new Map<string, Consumer>(),
): Generator<[Consumer, Consumer]> {
  for (const consumer of consumers) {
    // One that waits for a blocked broker has no plan yet.
    const plan = consumer.receiver.sourcePlan;
    for (const name of plan ? namesOf(plan) : []) {
      const owner = owners.get(name);
      if (!owner) owners.set(name, consumer);
      else if (owner !== consumer) yield [owner, consumer];
    }
  }
}

function describePair(pair: Consumer[]): string {
  return pair
    .map(({ patterns, routes }) => `${quoted(patterns)} (${describeAddress(routes[0].place.address)})`)
    .join(' and ');
}
