import {
  ClosedError,
  DeliveryLostError,
  MessageAlreadySettledError,
  MessageKeepsReturningError,
  type Outcome,
} from '../../client/index.js';
import { ACCEPTED, copyOf, DeadLetterProperty, RELEASED } from '../../client/internal.js';
import { EncodeError, type ErrorCondition } from '../../codec/errors.js';
import { quoted } from '../../codec/printable.js';
import { now } from '../../timing/clock.js';
import { ignore } from '../../timing/waiting.js';
import { reportOn, type ConsumerLink } from './consumer-link.js';
import { DeadLettering } from './dead-lettering.js';
import type { Job } from './job.js';
import { ReturnPacer } from './return-pacer.js';
import { fingerprintOf, hasId, identityOrContentOf, offsetOf, ReturnNotes } from './returning-messages.js';
import type { Route } from './route.js';
import { ACCEPT, isUndeliverable, type Verdict } from './verdict.js';
import { WaitingCopies } from './waiting-copies.js';

const REPORT_FROM_RETURNS = 8;
const SENTENCE_LASTS = 30_000;

interface Sentence {
  route: Route | undefined;
  reason: ErrorCondition | undefined;
  returns: number;
  endsAt: number;
}

type Count = 'accepted' | 'deadLettered' | 'released' | 'retried';

/** Carries out the verdicts on the messages of one link, each exactly once. */
export class Settler {
  readonly pacer = new ReturnPacer();
  readonly waitingCopies: WaitingCopies;
  private readonly reportedAsLost = new WeakSet<Job>();
  /** Streamed messages that were given back after their last attempt, for a body that can be copied. */
  private readonly condemned = new ReturnNotes<Sentence>();
  /** Those that came too late once, as under a rate limit. They would each time, so their next sentence has no end. */
  private readonly latecomers = new ReturnNotes<true>();
  private readonly returnsToBeCopied = new WeakMap<Job, number>();

  constructor(private readonly link: ConsumerLink) {
    this.waitingCopies = new WaitingCopies(link);
  }

  /** The transport's own settlement. Failures go to the hooks. A job that has a verdict already keeps it. */
  settle(job: Job, verdict: Verdict): void {
    if (job.state === 'lost') this.reportLoss(job);
    else this.begin(job, verdict)?.catch(ignore);
  }

  /** The application's settlement. Its promise also tells of a failure, and may be ignored. */
  settleByHand(jobs: readonly Job[], verdict: Verdict): Promise<void> {
    const [{ isDecided, pattern }] = jobs;
    if (isDecided) {
      throw new MessageAlreadySettledError(`A message of ${quoted(pattern)} was settled twice`);
    }
    const results = jobs.map(async (job) => {
      if (verdict.action === 'release' || verdict.action === 'modify') job.reply?.supersede();
      if (job.state !== 'lost') return this.begin(job, verdict);
      this.reportLoss(job);
      throw job.delivery.lostError();
    });
    const done = Promise.all(results).then(ignore);
    done.catch(ignore);
    return done;
  }

  /** Dead-letters a streamed message that has come again for just that. Returns false for any other. */
  takeIfCondemned(job: Job): boolean {
    const identity = fingerprintOf(job.delivery);
    const sentence = this.condemned.get(identity);
    if (!sentence) return false;
    const { route, reason, returns } = sentence;
    // Another instance may have dead-lettered it meanwhile, and this be a redrive.
    const isLate = now() > sentence.endsAt;
    // A log brings it again with each retry of a message beside it. If it ran again, they would multiply their attempts.
    if (isLate || offsetOf(job.delivery) === undefined) this.condemned.delete(identity);
    if (isLate) {
      this.latecomers.set(identity, true);
      return false;
    }
    this.returnsToBeCopied.set(job, returns);
    if (route) Object.assign(job, { route, pattern: route.pattern, counts: route.counts });
    this.settle(job, { action: 'dead-letter', reason });
    return true;
  }

  /** Gives back a message that no handler has asked to give back, so without a wait. */
  giveBack(job: Job): void {
    if (job.loseIfLinkEnded() || !job.beginSettling()) return;
    job.counts.released++;
    job.delivery.release().catch(ignore);
    job.finish();
  }

  /** Whether the verdict is a modify that this broker cannot honour, and that so ends in a dead letter. */
  cannotHonour(verdict: Verdict): boolean {
    return (
      verdict.action === 'modify' &&
      isUndeliverable(verdict.outcome) &&
      !this.link.receiver.broker.features.undeliverableHere
    );
  }

  /** Says, once, that a verdict came after the message's link had ended. */
  reportLoss(job: Job, error: unknown = job.delivery.lostError()): void {
    if (this.reportedAsLost.has(job)) return;
    this.reportedAsLost.add(job);
    reportOn(this.link, job, { error, scope: 'settlement', action: 'redeliver' });
  }

  private begin(job: Job, verdict: Verdict): Promise<void> | undefined {
    if (verdict !== ACCEPT && this.mustReturnHere(job, verdict)) return this.returnHere(job);
    if (!job.beginSettling()) return undefined;
    let work: Promise<void> | undefined;
    try {
      work = verdict.action === 'accept' ? this.accept(job) : this.carryOut(job, verdict);
    } catch (error) {
      work = Promise.reject(error as Error);
    }
    if (!work) return void job.finish();
    return work.then(
      () => void job.finish(),
      (error: unknown) => {
        this.onFailure(job, error);
        throw error;
      },
    );
  }

  private onFailure(job: Job, error: unknown): void {
    const { isLost, isSettled } = job.delivery;
    if (isLost || error instanceof DeliveryLostError) {
      job.lose();
      return this.reportLoss(job, error);
    }
    reportOn(this.link, job, { error, scope: 'settlement', action: isSettled ? 'release' : 'hold' });
    if (isSettled) job.finish();
    else job.park();
  }

  /** A log never delivers a message again, so giving one back would skip it. */
  private mustReturnHere(job: Job, verdict: Verdict): boolean {
    const isReturn = verdict.action === 'release' || (verdict.action === 'modify' && !isUndeliverable(verdict.outcome));
    return isReturn && job.route !== undefined && this.link.receiver.sourcePlan!.isLog === true;
  }

  private returnHere(job: Job): undefined {
    if (!job.comeAgain(this.pacer.delayFor(identityOrContentOf(job.delivery)))) return;
    job.counts.released++;
    if (this.link.isStopping) return void job.park();
    if (job.delivery.isStreamed) this.readLogAgain();
  }

  /** A body that has been read takes a new link, which begins at the first message that is not settled. */
  private readLogAgain(): void {
    const { receiver } = this.link;
    receiver.restart(
      new DeliveryLostError(`The link ${receiver.label} is attached again, to read a message once more`),
    );
  }

  private bringBodyAgain(job: Job): Promise<void> | undefined {
    if (!this.link.receiver.sourcePlan!.isLog) return this.giveOutcome(job, RELEASED, 'released');
    if (job.delivery.isLost) throw job.delivery.lostError();
    if (this.link.isStopping)
      throw new ClosedError('The application is shutting down, so a streamed body cannot be read again to be copied');
    job.counts.released++;
    this.readLogAgain();
    return undefined;
  }

  private accept(job: Job): Promise<void> | undefined {
    if (!job.delivery.isSettled) return this.giveOutcome(job, ACCEPTED, 'accepted');
    // Its transaction has accepted it.
    job.counts.accepted++;
    return undefined;
  }

  private giveOutcome(job: Job, outcome: Outcome, count: Count): Promise<void> | undefined {
    const answer = job.delivery.settleNow(outcome);
    job.counts[count]++;
    return answer;
  }

  private async carryOut(job: Job, verdict: Exclude<Verdict, { action: 'accept' }>): Promise<void> {
    if (job.delivery.isLost) throw job.delivery.lostError();
    if (verdict.action === 'retry') return this.retryInBroker(job, verdict.delay);
    if (verdict.action === 'dead-letter' || verdict.action === 'reply') return this.deadLetter(job, verdict.reason);
    if (this.cannotHonour(verdict)) return this.deadLetter(job, { condition: 'undeliverable-here' });
    return this.giveBackPaced(job, verdict.action === 'modify' ? verdict.outcome : RELEASED);
  }

  private async giveBackPaced(job: Job, outcome: Outcome): Promise<void> {
    const identity = identityOrContentOf(job.delivery);
    const delay = this.pacer.delayFor(identity);
    this.reportIfGoingRound(job, identity);
    if (!this.link.isStopping && !job.isOver) await job.wait(delay);
    try {
      await this.giveOutcome(job, outcome, 'released');
    } catch (error) {
      // The broker would not take the note, but the message must still go back.
      if (!job.delivery.isSettled && !job.delivery.isLost) await this.giveOutcome(job, RELEASED, 'released');
      throw error;
    }
  }

  private async retryInBroker(job: Job, delay: number): Promise<void> {
    const { connection, receiver } = this.link;
    const outcome = receiver.sourcePlan!.retryOutcome?.(Date.now() + delay, job.attemptNumber);
    if (outcome) return this.giveOutcome(job, outcome, 'retried');
    try {
      const attempts = { [DeadLetterProperty.attempts]: job.attemptNumber };
      const copy = { ...copyOf(job.delivery.message, attempts), durable: true };
      const sender = connection.senderTo(receiver.sourcePlan!.inlet!);
      await this.waitingCopies.during(job, sender.sendAsItIs(receiver.physical!.dialect.prepareCopy(copy), { delay }));
    } catch (error) {
      await this.giveBackPaced(job, RELEASED);
      throw error;
    }
    await this.giveOutcome(job, ACCEPTED, 'retried');
  }

  private async deadLetter(job: Job, reason: ErrorCondition | undefined): Promise<void> {
    const returns = job.delivery.isStreamed && hasId(job.delivery) ? (this.returnsToBeCopied.get(job) ?? 0) : undefined;
    const end = await this.waitingCopies.during(job, new DeadLettering(this.link, job, reason, returns).run());
    if (end === 'again') {
      const identity = fingerprintOf(job.delivery);
      const endsAt = this.latecomers.get(identity) ? Infinity : now() + SENTENCE_LASTS;
      this.condemned.set(identity, { route: job.route, reason, returns: returns! + 1, endsAt });
      return this.bringBodyAgain(job);
    }
    try {
      return await this.giveOutcome(job, end.outcome, 'deadLettered');
    } catch (error) {
      // The reason's `info` may not fit a frame.
      if (!(error instanceof EncodeError) || end.outcome.kind !== 'rejected' || !reason?.info) throw error;
      return this.giveOutcome(job, { kind: 'rejected', error: { ...reason, info: undefined } }, 'deadLettered');
    }
  }

  /** Most brokers set no limit to releases, so a message can go round for ever. Each doubling of its count is reported. */
  private reportIfGoingRound(job: Job, identity: string): void {
    const acquired = Number(job.shownMessage?.messageAnnotations?.['x-acquired-count'] ?? 0) + 1;
    const count = Math.max(hasId(job.delivery) ? this.pacer.countFor(identity) : 0, acquired || 0);
    if (count < REPORT_FROM_RETURNS || !Number.isInteger(Math.log2(count))) return;
    const error = new MessageKeepsReturningError(
      `A message of ${quoted(job.pattern)} has been given back ${count} times, and keeps returning. Reject it, or throw an error that is retried and then dead-lettered`,
    );
    reportOn(this.link, job, { error, scope: 'settlement', action: 'release' });
  }
}
