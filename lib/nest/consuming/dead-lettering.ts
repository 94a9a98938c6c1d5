import {
  SendError,
  UnsupportedError,
  type Message,
  type NodeAddress,
  type Outcome,
  type Receiver,
  type SourcePlan,
} from '../../client/index.js';
import { ACCEPTED, backoff, deadLetterCopy, isQueue, toNodeAddress } from '../../client/internal.js';
import type { ErrorCondition } from '../../codec/errors.js';
import { reasonOf, tryReading } from '../../codec/printable.js';
import { encodeValues } from '../../codec/values.js';
import { ignore } from '../../timing/waiting.js';
import type { DeadLetterOption } from '../amqp.options.js';
import { reportOn, type ConsumerLink } from './consumer-link.js';
import { leadsBackTo } from './dead-letter-loops.js';
import type { Job } from './job.js';
import { wholeBodyOf } from './whole-body.js';

export type DeadLetterPolicy = 'auto' | 'broker' | NodeAddress;

const ACCEPT = { outcome: ACCEPTED };
const FIRST_RETRY = 500;

export function toDeadLetterPolicy(option: DeadLetterOption = 'auto'): DeadLetterPolicy {
  return option === 'auto' || option === 'broker' ? (option as 'auto' | 'broker') : toNodeAddress(option, 'deadLetter');
}

/** How to end a dead letter's delivery. `again` asks for it once more, since its body is needed for the copy. */
export type DeadLetterEnd = { outcome: Outcome } | 'again';

/**
 * Puts one message where it is kept, or finds the outcome that does. It holds the message while a copy fails: releasing
 * it would use up a delivery limit, after which a broker may drop it.
 */
export class DeadLettering {
  private readonly plan: SourcePlan;
  private readonly policy: DeadLetterPolicy;
  /** A queue that has refused a copy would refuse the broker's too, and that could drop it. */
  private wasRefused = false;

  constructor(
    private readonly link: ConsumerLink,
    private readonly job: Job,
    private readonly reason: ErrorCondition | undefined,
    /** How often a streamed message has come again to be copied. `undefined` if it would not be recognised. */
    private readonly returns: number | undefined,
  ) {
    this.plan = link.receiver.sourcePlan!;
    const policy =
      job.route?.deadLetterPolicy ?? link.deadLetterPolicy ?? toDeadLetterPolicy(link.runtime.options.deadLetter);
    this.policy = typeof policy === 'object' && leadsBackTo(link.address, policy, this.plan) ? 'auto' : policy;
  }

  /** Throws if the message could only be dropped. */
  async run(): Promise<DeadLetterEnd> {
    const { plan, policy } = this;
    const { delivery } = this.job;
    if (policy === 'broker' || (policy === 'auto' && plan.keepsRejected === 'all')) return this.rejection;
    const message = tryReading(() => delivery.message);
    // A route that cannot be looked up is not known to keep anything.
    const route = policy === 'auto' ? ((await plan.operatorRoute?.(message).catch(ignore)) ?? undefined) : undefined;
    if (route === 'reject') return this.rejection;
    const address = policy === 'auto' ? plan.deadLetters : this.dialect.deadLetterAddress(policy);
    return delivery.isCopyable && address ? this.copyWhole(route, address) : this.withoutBody(route, address);
  }

  private get dialect(): NonNullable<Receiver['physical']>['dialect'] {
    return this.link.receiver.physical!.dialect;
  }

  private get isTooLate(): boolean {
    return this.link.isStopping || this.job.delivery.isLost;
  }

  private get copy(): Message {
    return this.dialect.prepareCopy(deadLetterCopy(this.job.delivery, this.reason));
  }

  /** A reason whose `info` cannot be encoded must not keep the message here. */
  private get rejection(): DeadLetterEnd {
    const { reason } = this;
    const info = reason?.info && tryReading(() => (encodeValues([reason.info]), reason.info));
    return this.plan.isLog
      ? ACCEPT
      : { outcome: { kind: 'rejected', error: reason && { ...reason, info: info || undefined } } };
  }

  /** The way out while no copy can be made, if the broker is known to keep the message. */
  private async keptByBroker(): Promise<DeadLetterEnd | undefined> {
    if (this.wasRefused) return undefined;
    if (this.plan.keepsRejected === 'all') return this.rejection;
    const outcome = await this.plan.keptRejection?.(this.reason).catch(ignore);
    if (outcome) return { outcome };
    const isDurable = tryReading(() => this.job.delivery.readHeader().durable) === true;
    return this.plan.keepsRejected === 'durable' && isDurable ? this.rejection : undefined;
  }

  private readonly onCopyFailed = (error: unknown): never => {
    this.wasRefused ||= error instanceof SendError && error.outcome !== undefined;
    throw error;
  };

  /** The operator's route gets the copy if it takes it. */
  private async copyWhole(route: NodeAddress | undefined, address: NodeAddress): Promise<DeadLetterEnd> {
    const { link, job, copy } = this;
    const send = (to: NodeAddress): Promise<void> =>
      link.connection.senderTo(to).sendAsItIs(copy).catch(this.onCopyFailed);
    const duringAlarm = this.policy === 'auto' && this.dialect.blockage && (await this.keptByBroker());
    if (duringAlarm) return duringAlarm;
    for (let failures = 1; ; failures++) {
      try {
        await (route ? send(route).catch(() => send(address)) : send(address));
        return ACCEPT;
      } catch (error) {
        const instead = this.policy === 'auto' && !job.delivery.isLost && (await this.keptByBroker());
        if (instead) return instead;
        await this.waitAfter(error, failures);
      }
    }
  }

  /** Throws the error if there is no time for another copy. */
  private async waitAfter(error: unknown, failures: number): Promise<void> {
    if (this.isTooLate) throw error;
    // A long wait would outlast the end of an alarm.
    const retryIn = backoff(this.dialect.blockage ? 1 : failures, FIRST_RETRY, 60_000);
    reportOn(this.link, this.job, { error, scope: 'settlement', action: 'retry', retryIn });
    await this.job.wait(retryIn);
    if (this.isTooLate) throw error;
  }

  /** A streamed body can be sent only once, so of an operator's routes only a queue is tried, which is known to exist. */
  private async withoutBody(route: NodeAddress | undefined, address: NodeAddress | undefined): Promise<DeadLetterEnd> {
    const { delivery } = this.job;
    // Where the broker's own route is sure to keep it, that spares a streamed body the way there and back.
    const shortCut = this.policy === 'auto' && this.plan.holdsUnroutable && (await this.keptByBroker());
    if (shortCut) return shortCut;
    if (!address) return this.lastResort('it has no dead-letter queue. Set deadLetter to an address');
    // An encoding that a handler has set has turned the bytes into text.
    if (delivery.streamed?.isUntouched && !delivery.stream.readableEncoding)
      return this.copyStream(route && isQueue(route) ? route : address);
    if (this.returns === 0) return 'again';
    const fix = delivery.isStreamed ? 'Give it a message id' : 'Raise maxMessageSize';
    return this.lastResort(`its body is not at hand to copy. ${fix}, give the queue a dead-letter route`);
  }

  /** A delivery has one try, which is not spent on a broker that takes no message. */
  private async copyStream(address: NodeAddress): Promise<DeadLetterEnd> {
    const { link, job } = this;
    while (this.dialect.blockage && !this.isTooLate) await job.wait(FIRST_RETRY);
    if (job.delivery.isLost) throw job.delivery.lostError();
    const { stream } = job.delivery;
    if (!job.delivery.streamed!.isUntouched) return this.withoutBody(undefined, address);
    // It follows the body, so the copy of the head may lack it.
    const footer = (): Message['footer'] => job.delivery.streamed!.message.footer;
    const sent = link.connection.senderTo(address).sendStreamAsItIs(this.copy, wholeBodyOf(stream), footer);
    return sent.catch(this.onCopyFailed).then(
      () => ACCEPT,
      (cause: unknown) => {
        // What is left of it would hold up the link.
        stream.destroy();
        return this.afterFailedStream(cause);
      },
    );
  }

  /** The next try takes another delivery, unless those are limited and the broker might drop it after the last. */
  private async afterFailedStream(cause: unknown): Promise<DeadLetterEnd> {
    const { isLog, countsReleases, deliveryLimit, holdsUnroutable } = this.plan;
    const mayBeDropped = countsReleases && deliveryLimit !== undefined && !holdsUnroutable;
    if (this.returns === undefined || isLog || mayBeDropped)
      return this.lastResort(`its copy failed (${reasonOf(cause)}). Mend that`, cause);
    const instead = await this.keptByBroker();
    if (instead) return instead;
    await this.waitAfter(cause, Math.max(1, this.returns));
    return 'again';
  }

  private async lastResort(problem: string, cause?: unknown): Promise<DeadLetterEnd> {
    const end = await this.keptByBroker();
    if (end) return end;
    throw new UnsupportedError(
      `A message ${this.link.receiver.label} cannot be dead-lettered: the broker might drop it, and ${problem}, or set deadLetter to 'broker'`,
      { cause },
    );
  }
}
