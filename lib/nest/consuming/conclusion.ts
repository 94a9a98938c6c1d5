import { TransactionInDoubtError } from '../../client/index.js';
import { backoff } from '../../client/internal.js';
import { ignore } from '../../timing/waiting.js';
import { INTERNAL_ERROR, isMeantForCaller } from '../errors/error-replies.js';
import { MessageNotSettledError, RequestExpiredError } from '../errors/outcome.errors.js';
import { dropExpired } from './answering.js';
import type { Attempt } from './attempt.js';
import { reportOn, type HandlingLink } from './consumer-link.js';
import type { Invocation } from './invocation.js';
import type { Job } from './job.js';
import { ACCEPT, modifyWith, RELEASE, strongestOf, type Verdict } from './verdict.js';

const SETTLE_WITHIN = 5000;
/** The message waits with the others until the breaker lets it run, or until its closing link has ended. */
const WAIT_OUT: Verdict = { action: 'retry', delay: 0, inBroker: false };
/** Spends no attempt, or the message would miss one of its waits. */
const ALONE_BEFORE_WAIT: Verdict = { action: 'retry', delay: 0, inBroker: false };

/** Acts on an attempt that has ended. Its work is judged first; then comes the reply, and last the settlement. */
export function conclude(attempt: Attempt, job: Job): void {
  const { invocations } = attempt;
  if (invocations.length === 1 ? invocations[0].failed : invocations.some(({ failed }) => failed)) {
    concludeFailure(attempt, job);
  } else if (job.unfinished?.verdictSoFar) {
    concludeWith(attempt, job, job.unfinished.verdictSoFar);
  } else if (job.reply) {
    replyThen(attempt, job, () =>
      job.unfinished?.verdictSoFar ? settleAfterReply(attempt, job, ACCEPT) : settleSuccess(attempt, job),
    );
  } else {
    settleSuccess(attempt, job);
  }
}

function settleSuccess({ link, route, invocations: [{ handler }] }: Attempt, job: Job): void {
  route.onSuccess();
  if (job.delivery.isStreamed) route.streamAttempts.onLastAttempt(job.delivery);
  if (job.state === 'lost' && !handler.manual) return link.settler.reportLoss(job);
  // Otherwise its handler has settled it by hand.
  if (!job.awaitsVerdict && job.state !== 'replying') return;
  if (!handler.manual) return link.settler.settle(job, ACCEPT);
  const { within = handler.consumer.timeout ?? SETTLE_WITHIN } = handler.manual;
  job.hold(within, () => {
    const error = new MessageNotSettledError(
      `${handler.name} has not settled a message within ${within} ms. Call accept, reject, release or modify on its context`,
    );
    reportOn(link, job, { error, scope: 'settlement', action: 'hold' });
  });
}

/** A reply that cannot be delivered is reported. It never makes the handler run again. */
function replyThen({ link }: Attempt, job: Job, next: (wasSent: boolean) => void): void {
  job.beginReplying();
  link.jobs.beginWork();
  job.reply!.send((failure) => {
    if (failure) reportOn(link, job, { error: failure.error, scope: 'send', action: 'none' });
    next(!failure);
    link.jobs.endWork();
  });
}

function concludeFailure(attempt: Attempt, job: Job): void {
  const { link, invocations } = attempt;
  const failures = invocations.filter(({ failed }) => failed);
  job.counts.failed++;
  attempt.route.adaptivePrefetch?.onFailure();
  // A transaction that failed and yet has the input is in doubt, and only the broker knows how it ended.
  if (job.awaitsVerdict && (job.delivery.isLost || job.delivery.isSettled)) job.lose();
  const [first] = failures;
  if (first.isAnswered) first.reply?.replaceWith(first.answer);
  else first.reply?.fail(first.answer);
  if (!job.awaitsVerdict) return concludeTooLate(attempt, job, failures);
  if (first.state === 'not-begun') return beginAgain(link, job, first);

  const verdicts = failures.map((failure) => verdictOn(attempt, job, failure));
  const all = [job.unfinished?.verdictSoFar ?? ACCEPT, ...verdicts];
  const verdict = strongestOf(all);
  for (const [index, { error }] of failures.entries()) {
    const own = verdicts[index];
    const action = own === WAIT_OUT ? 'hold' : own.action;
    const retryIn = 'delay' in verdict && action === verdict.action ? verdict.delay : undefined;
    const isExpected = own.action === 'reply' && isMeantForCaller(error);
    reportOn(link, job, { error, scope: scopeOf(error), action, retryIn }, isExpected);
  }
  if (verdict.action === 'modify' && verdict.delay) return giveBackAfter(link, job, verdict, verdict.delay);
  if (verdict.action !== 'retry') return concludeWith(attempt, job, verdict);
  // The other handlers are done with the message, but what they decided still holds at the end.
  const verdictSoFar = strongestOf(all.filter(({ action }) => action !== 'retry'));
  job.unfinished = {
    handlers: failures.filter((_, index) => verdicts[index].action === 'retry').map(({ handler }) => handler),
    verdictSoFar: verdictSoFar === ACCEPT ? undefined : verdictSoFar,
  };
  if (verdict.inBroker) return link.settler.settle(job, verdict);
  if (verdicts.includes(WAIT_OUT) || verdict === ALONE_BEFORE_WAIT) job.excusedRuns++;
  job.counts.retried++;
  job.backOff(verdict.delay);
}

/** A streamed message waits here for its retry, as any other does. The rest of its body would hold up the link meanwhile. */
function giveBackAfter({ settler }: HandlingLink, job: Job, verdict: Verdict, delay: number): void {
  void job.delivery.discardRest();
  job.backOff(delay, () => settler.settle(job, verdict));
}

/** For a failure after the message was lost, or settled by hand. */
function concludeTooLate(attempt: Attempt, job: Job, failures: Invocation[]): void {
  const action = job.state === 'lost' ? 'redeliver' : 'none';
  for (const { error } of failures) reportOn(attempt.link, job, { error, scope: scopeOf(error), action });
  if (job.reply && action === 'none') replyThen(attempt, job, ignore);
}

/** The handler never ran, so this is no fault of the message and spends none of its attempts. */
function beginAgain(link: HandlingLink, job: Job, { error }: Invocation): void {
  if (error instanceof RequestExpiredError) return dropExpired(link, job, error);
  const retryIn = backoff(job.excusedRuns + 1, 100, 5000);
  reportOn(link, job, { error, scope: 'handler', action: link.isStopping ? 'release' : 'retry', retryIn });
  job.excusedRuns++;
  if (link.isStopping) link.settler.settle(job, RELEASE);
  else job.backOff(retryIn);
}

/** Carries out a verdict on a failure. The caller is answered unless the message is to come again. */
function concludeWith(attempt: Attempt, job: Job, verdict: Verdict): void {
  const { settler } = attempt.link;
  const isReturn = verdict.action === 'release' || verdict.action === 'modify';
  if (isReturn && (job.delivery.isLost || !settler.cannotHonour(verdict))) return settler.settle(job, verdict);
  if (job.delivery.isStreamed) attempt.route.streamAttempts.onLastAttempt(job.delivery);
  if (!job.reply) return settler.settle(job, verdict);
  // The handler that answers may have succeeded, and another of the same event failed.
  if (verdict.action !== 'accept' && job.reply.isSuccess) job.reply.fail(INTERNAL_ERROR);
  replyThen(attempt, job, (wasSent) =>
    settleAfterReply(attempt, job, wasSent && verdict.action === 'reply' ? ACCEPT : verdict),
  );
}

/** One of several handlers may have settled by hand while the reply was on its way. */
function settleAfterReply({ link }: Attempt, job: Job, verdict: Verdict): void {
  link.settler.settle(job, strongestOf([verdict, job.unfinished?.verdictSoFar ?? ACCEPT]));
}

function scopeOf(error: unknown): 'handler' | 'settlement' {
  return error instanceof TransactionInDoubtError ? 'settlement' : 'handler';
}

function verdictOn(attempt: Attempt, job: Job, failure: Invocation): Verdict {
  const verdict = wantedVerdictOn(attempt, job, failure);
  if (verdict.action !== 'retry') return verdict;
  if (!job.delivery.isStreamed) return attempt.link.isStopping && !verdict.inBroker ? RELEASE : verdict;
  // A streamed body has been read, so it is tried again by being delivered again.
  attempt.route.scheduler.keys.awaitReturnOf(job);
  if (verdict === WAIT_OUT) return RELEASE;
  attempt.route.streamAttempts.onRetry(job.delivery);
  return { ...modifyWith({}), delay: attempt.link.isStopping ? undefined : verdict.delay };
}

function wantedVerdictOn({ route, link, excused }: Attempt, job: Job, failure: Invocation): Verdict {
  const { handler, error, reply, batch } = failure;
  const hasCaller = reply !== undefined;
  if (failure.chosen) return failure.chosen;
  const isExcused = link.runtime.isClosed ? handler.mayBeOutage(error, hasCaller) : excused?.includes(failure);
  if (isExcused && handler.retries(hasCaller) && !reply?.hasBegun) return WAIT_OUT;
  const verdict = handler.verdictOn(error, job.attemptNumber, hasCaller, !reply?.hasBegun);
  if (verdict.action === 'retry' && !route.waitsInBroker) return { ...verdict, inBroker: false };
  // Which message of a batch was at fault is unknown, so each gets a run of its own before it leaves this process.
  // From the broker they would return together, until its limit or their attempts are spent.
  if (batch && batch.length > 1) {
    if (verdict.action !== 'retry') return { action: 'retry', delay: 0, inBroker: false };
    if (verdict.inBroker) return ALONE_BEFORE_WAIT;
  }
  if (verdict.action === 'dead-letter' && handler.mayBeOutage(error, hasCaller)) route.onAttemptsUsedUp();
  return verdict;
}
