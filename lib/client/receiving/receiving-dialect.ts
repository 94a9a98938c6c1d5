import type { ErrorCondition } from '../../codec/errors.js';
import type { Message } from '../../codec/message.js';
import type { Outcome } from '../../frames/performatives.js';
import type { NodeAddress } from '../address.js';
import type { BrokerTraits, LinkPlan } from '../links/link-plan.js';
import type { Delivery } from './delivery.js';

/** How to attach a receiver, and what is known about its source. */
export interface SourcePlan extends LinkPlan {
  /**
   * Which rejected messages the broker is known to keep. With `all` a dead letter is rejected. With `durable` it is
   * copied to `deadLetters`, and rejected only if no copy can be made. Default: none.
   */
  keepsRejected?: 'all' | 'durable';
  /** The source's dead-letter queue. */
  deadLetters?: NodeAddress;
  /** @internal What a dead letter names as its source, where the link's address does not tell this source from others. */
  recordedSource?: string;
  /** An address whose messages reach this source and no other. */
  inlet?: NodeAddress;
  /** Whether a message stays in the source whatever its outcome, as in a stream. */
  isLog?: boolean;
  /** After how many lost deliveries the broker gives a message up. Default: it has no limit. */
  deliveryLimit?: number;
  /** @internal Whether `deliveryLimit` is only the broker's default, which its operator may have lifted unseen. */
  isLimitDefault?: boolean;
  /** Whether a release counts towards `deliveryLimit` too. Default: no, as AMQP 1.0, 3.4.4 has it. */
  countsReleases?: boolean;
  /** @internal Whether a released message may go behind others, instead of back to its place. */
  reordersReleased?: boolean;
  /** Whether a released message stays with this link until that is detached. Default: no. */
  keepsReleased?: boolean;
  /** @internal Where the broker's operator wants a dead letter: wherever a rejection takes it, or at an address. */
  operatorRoute?(this: void, message: Message | undefined): Promise<'reject' | NodeAddress | undefined>;
  /** @internal An outcome after which the broker is known to keep a dead letter, for when no copy can be made. */
  keptRejection?(this: void, reason: ErrorCondition | undefined): Promise<Outcome | undefined>;
  /** @internal Whether the source keeps what it dead-letters until another queue has confirmed it. */
  holdsUnroutable?: boolean;
  /** @internal An outcome that has the broker deliver the message again at a time, and note the attempts so far. */
  retryOutcome?(this: void, time: number, attempts: number): Outcome;
  /** @internal What stands for the subject of a message that has none. */
  subjectOf?(this: void, message: Message): string | undefined;
  /** @internal The application property in which a copy carries the id that the application is to see. */
  originalIdProperty?: string;
  /** @internal The least window, for a source that drops what it has no credit for. */
  minimumPrefetch?: number;
  /** Called for each delivery. Returns what to call when it is no longer held. */
  hold?(this: void, delivery: Delivery): () => void;
  /** @internal Called instead of `hold` for a delivery that needs no outcome. */
  onCameSettled?(this: void, delivery: Delivery): void;
  /** The address for the next attach, where the source does not remember how far a receiver has come. */
  resume?(): NodeAddress;
  /** @internal Gives the filters to attach with. The application's may say where to begin, but not where to resume. */
  adoptFilter?(this: void, filter: Record<string, unknown>, isResumed: boolean): Record<string, unknown>;
}

/** What a receiver needs from a dialect. */
export interface ReceivingDialect extends BrokerTraits {
  source(address: NodeAddress): Promise<SourcePlan>;
  temporarySource(): Promise<SourcePlan>;
  translateOutcome(outcome: Outcome): Outcome;
  /** @internal */
  deadLetterAddress(address: NodeAddress): NodeAddress;
  /** @internal */
  prepareCopy(copy: Message): Message;
  /** @internal */
  verifyScheduling(address: NodeAddress): Promise<void>;
}
