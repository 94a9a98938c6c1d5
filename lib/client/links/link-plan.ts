import type { AmqpError } from '../../codec/errors.js';
import type { AttachFields } from '../../engine/link-endpoint.js';
import type { Attach } from '../../frames/performatives.js';

/** What a broker can do. */
export interface DialectFeatures {
  transactions: boolean;
  /**
   * Whether it takes a delivery into a transaction as soon as the accept arrives, and answers that. The commit then
   * waits for the answer. Default: false, and the accept is written directly before the commit.
   */
  confirmsEnlistment?: boolean;
  anonymousRelay: boolean;
  selectors: boolean;
  /** Whether `delay` and `deliverAt` work. */
  scheduling: boolean;
  drain: boolean;
  settleModeSecond: boolean;
  /** Whether it reads the batch message format. */
  batches: boolean;
  /** Whether `undeliverableHere` only keeps a message from one consumer. If not, it is a way to dead-letter. */
  undeliverableHere: boolean;
  /** Whether a released send means that the queue is gone, so that the sender should attach again. */
  releasesIfMissing: boolean;
  /** Whether a receiver with the distribution mode `copy` reads a queue without taking from it. Default: false. */
  browsing?: boolean;
  /** @internal Whether a drain that leaves credit unused means that the queue is empty. */
  drainsToTheEnd?: boolean;
  /** @internal Whether it hands out only what fits its memory until some of that is removed, and does not say so. */
  showsOnlyPagedIn?: boolean;
  /** Whether a streamed body has to be gathered, and to end its delivery as one data section. Default: false. */
  keepsOneDataSection?: boolean;
  /** @internal Whether it takes an aborted delivery for a whole one, or hangs on it. The link is ended instead. */
  mishandlesAbort?: boolean;
  /** @internal Whether it leaves a sender's detach unanswered, unless that closes the link. */
  ignoresSenderDetach?: boolean;
  /** @internal Whether a receiver's detach that neither closes nor has an error leaves its messages with the session. */
  keepsUnsettledOnDetach?: boolean;
  /** @internal Whether a receiver's messages come back only when its session ends, however the link has ended. */
  keepsUnsettledWithSession?: boolean;
  /** Whether it ignores, or hangs on, a settlement that comes before the last frame. Default: false. */
  settlesOnlyWhole?: boolean;
  /** Whether it sends all frames of a message that it has begun, whatever the session window. Default: false. */
  overrunsWindow?: boolean;
  /** How many deliveries beyond the credit are put down to the broker's counting. */
  creditTolerance: number;
}

/** What every user of a connection may ask its dialect. */
export interface BrokerTraits {
  readonly name: string;
  readonly features: DialectFeatures;
  /** While the broker takes no message from anybody: why, as a clause for an error. */
  readonly blockage?: string;
  /** Where a transaction may touch one entity only: the entity that the address of a source or a target lies in. */
  transactionEntityOf?(address: string): string;
}

/** How to attach a link. */
export interface LinkPlan {
  fields: AttachFields;
  /** The link's name, where it means something to the broker. */
  name?: string;
  /** Looks at the broker's attach, and returns an error to refuse it. */
  check?(remote: Attach): AmqpError | undefined;
  /** Runs every five seconds on an open link, for faults that the broker keeps quiet about. A rejection ends the link. */
  verify?(): Promise<void>;
  /** @internal Told why a link that was open has ended. */
  onEnded?(this: void, error: AmqpError): void;
  /** @internal Removes what was made for this link alone, when the link has not come about. */
  discard?(): void;
}
