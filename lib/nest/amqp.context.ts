import { BaseRpcContext } from '@nestjs/microservices';
import { MessageAlreadySettledError, TransactionError, type ModifyOptions } from '../client/index.js';
import { conditionOf, modifiedOutcome } from '../client/internal.js';
import { brand } from '../codec/brand.js';
import type { ErrorCondition } from '../codec/errors.js';
import type { Message } from '../codec/message.js';
import { acceptAfterCommit } from './consuming/accept-after-commit.js';
import type { ConsumerLink } from './consuming/consumer-link.js';
import type { Job } from './consuming/job.js';
import { ACCEPT, RELEASE, type Verdict } from './consuming/verdict.js';
import { currentTransaction } from './transactions/current-transaction.js';

/** What a context reaches its handler's run through. */
export interface Handling {
  readonly link: ConsumerLink;
  readonly signal: AbortSignal;
  readonly batch: readonly Job[] | undefined;
  readonly handler?: { transactional: unknown };
  readonly hasTimedOut?: boolean;
  noteError(error: unknown): void;
  awaitTurn?(): Promise<boolean>;
  /** While the handler runs in the mode `database`. */
  readonly database?: { transaction: unknown };
  /** Throws if the handler may not settle, or has done so before. */
  settle(jobs: readonly Job[], verdict: Verdict): Promise<void>;
}

/** No field, which the context of every plain message would have to set. */
const batchContexts = new WeakMap<AmqpContext, AmqpContext[]>();

/** The message that a handler works on, and the means to settle it. Get it with `@Ctx()`. */
export class AmqpContext extends BaseRpcContext<[pattern: string]> {
  // These are `#` fields, so that logging or serializing a context does not walk into the connection.
  readonly #job: Job;
  readonly #handling: Handling;
  readonly #batch: readonly Job[] | undefined;
  /** The attempts made at the message in this process, as they were when this one began. */
  readonly #runs: number;
  #message: Message | undefined = undefined;

  /** @internal */
  constructor(job: Job, handling: Handling, batch = handling.batch) {
    super([job.pattern]);
    this.#job = job;
    this.#handling = handling;
    this.#batch = batch;
    this.#runs = job.runs - job.excusedRuns;
  }

  /** @internal */
  noteError(error: unknown): void {
    this.#handling.noteError(error);
  }

  /** @internal */
  async awaitTurn(): Promise<boolean> {
    return (await this.#handling.awaitTurn?.()) ?? true;
  }

  /** Fires when the handler's timeout passes, its link is lost, its Observable's caller is gone, or shutdown stops waiting for it. */
  get signal(): AbortSignal {
    return this.#handling.signal;
  }

  /** The whole AMQP message, as a copy that is this handler's own. In a batch it is the first. */
  getMessage(): Message {
    return (this.#message ??= this.#job.delivery.copyMessage());
  }

  /** The application properties whose values are strings, which is where Nest's packet metadata travels. */
  getMetadata(): Record<string, string> | undefined {
    const entries = Object.entries(this.getMessage().applicationProperties ?? {});
    const texts = entries.filter((entry): entry is [string, string] => typeof entry[1] === 'string');
    return texts.length > 0 ? Object.fromEntries(texts) : undefined;
  }

  /** The pattern of the handler. An object pattern is its JSON with sorted keys. */
  getPattern(): string {
    return this.args[0];
  }

  /** How many earlier deliveries the broker counts as failed. Retries within this process are not among them. */
  getDeliveryCount(): number {
    return this.#job.delivery.readHeader().deliveryCount ?? 0;
  }

  /** Which attempt this is, from 1. */
  getAttempt(): number {
    return Math.max(1, this.#runs) + this.#job.earlierAttempts;
  }

  /** In the mode `database`: the library's own transaction object, such as a `PoolClient`. Else it throws TransactionError. */
  getTransaction<Transaction = unknown>(): Transaction {
    const { database } = this.#handling;
    if (database) return database.transaction as Transaction;
    throw new TransactionError(
      "There is no database transaction. The handler needs @AmqpTransactional({ mode: 'database' })",
    );
  }

  /** In a batch handler: a context for each message, in the order of the payloads. */
  getBatch(): AmqpContext[] {
    const jobs = this.jobs;
    // They are made once, since a handler may ask again for each message. The array is the caller's to change.
    let contexts = batchContexts.get(this);
    if (!contexts) batchContexts.set(this, (contexts = jobs.map((job) => new AmqpContext(job, this.#handling, [job]))));
    return contexts.slice();
  }

  /**
   * Has the broker remove the message. Throws MessageAlreadySettledError if it is settled already or the handler has
   * timed out, and TransactionError in a transactional handler. Rejects with DeliveryLostError if the broker will
   * deliver it again. The promise may be ignored: failures reach the hooks. Within a transaction it resolves at once,
   * and takes effect after the commit.
   */
  accept(): Promise<void> {
    const scope = currentTransaction();
    const mustWait = scope && scope.outcome !== 'committed' && !this.#handling.handler?.transactional;
    if (mustWait) scope.onAccept(() => this.obstacleToAccept());
    if (!mustWait || this.isTooLateToAccept()) return this.settle(ACCEPT);
    acceptAfterCommit(scope, this.#handling.link, this.#job, () => this.settle(ACCEPT));
    return Promise.resolve();
  }

  /** Dead-letters the message, as the option `deadLetter` says. Fails as `accept` does. */
  reject(error?: ErrorCondition | Error): Promise<void> {
    return this.settle({ action: 'dead-letter', reason: conditionOf(error) });
  }

  /** Gives the message back, after a pause that grows while it keeps returning. Fails as `accept` does. */
  release(): Promise<void> {
    return this.settle(RELEASE);
  }

  /** Like `release`, with a note for the broker. Fails as `accept` does. */
  modify(options: ModifyOptions = {}): Promise<void> {
    return this.settle({ action: 'modify', outcome: modifiedOutcome(options) });
  }

  private get jobs(): readonly Job[] {
    return this.#batch ?? [this.#job];
  }

  /** The accept then fails at its call, so that the transaction does not commit work that is going to be done again. */
  private isTooLateToAccept(): boolean {
    return this.#handling.hasTimedOut || this.jobs.every((job) => job.isDecided || job.isOver);
  }

  private obstacleToAccept(): Error | undefined {
    if (this.#handling.hasTimedOut)
      return new MessageAlreadySettledError('The handler ran past its timeout, and can no longer accept its message');
    return this.jobs.find((job) => !job.isDecided && job.delivery.isLost)?.delivery.lostError();
  }

  private settle(verdict: Verdict): Promise<void> {
    // For a whole batch it means those that are still open.
    const open = this.#batch?.filter((job) => !job.isDecided && job.latestAttempt?.jobs === this.#handling.batch) ?? [];
    return this.#handling.settle(open.length > 0 ? open : [this.#job], verdict);
  }
}
brand(AmqpContext, 'AmqpContext');
