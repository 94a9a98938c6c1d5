import type { Outcome } from '../../frames/performatives.js';
import type { NodeAddress } from '../address.js';
import type { BrokerTraits, LinkPlan } from '../links/link-plan.js';
import type { Delivery } from './delivery.js';

/** How to attach a receiver, and what is known about its source. */
export interface SourcePlan extends LinkPlan {
  /** Which rejected messages the broker is known to keep. Default: none. */
  keepsRejected?: 'all' | 'durable';
  /** The source's dead-letter queue. */
  deadLetters?: NodeAddress;
  /** An address whose messages reach this source and no other. */
  inlet?: NodeAddress;
  /** Whether a message stays in the source whatever its outcome, as in a stream. */
  isLog?: boolean;
  /** After how many lost deliveries the broker gives a message up. Default: it has no limit. */
  deliveryLimit?: number;
  /** Whether a release counts towards `deliveryLimit` too. Default: no, as AMQP 1.0, 3.4.4 has it. */
  countsReleases?: boolean;
  /** Called for each delivery. Returns what to call when it is no longer held. */
  hold?(this: void, delivery: Delivery): () => void;
  /** The address for the next attach, where the source does not remember how far a receiver has come. */
  resume?(): NodeAddress;
}

/** What a receiver needs from a dialect. */
export interface ReceivingDialect extends BrokerTraits {
  source(address: NodeAddress): Promise<SourcePlan>;
  temporarySource(): Promise<SourcePlan>;
  translateOutcome(outcome: Outcome): Outcome;
}
