import { MessageTooLargeError, TransactionInDoubtError } from '../../client/index.js';
import { EncodeError } from '../../codec/errors.js';
import { INTERNAL_ERROR, isMeantForCaller } from '../errors/error-replies.js';
import { MessageNotSettledError } from '../errors/outcome.errors.js';
import type { Invocation } from './invocation.js';
import type { Job } from './job.js';
import type { Reply } from './reply.js';
import type { Route } from './route.js';
import { ACCEPT, modifyWith, outranks, RELEASE, type Verdict } from './verdict.js';

const SETTLE_WITHIN = 5000;

/** Acts on an attempt that has ended: settles its message, waits for its reply, or arranges the next attempt. */
export function conclude(route: Route, job: Job, invocations: Invocation[]): void {
  job.isRunning = false;
  if (invocations.length === 1 ? invocations[0].failed : invocations.some(({ failed }) => failed)) {
    return concludeFailure(route, job, invocations);
  }
  const { reply } = invocations[0];
  if (reply) afterReply(job, reply, () => concludeSuccess(job, invocations[0]));
  else concludeSuccess(job, invocations[0]);
}

function concludeSuccess(job: Job, { handler }: Invocation): void {
  const settler = job.owner;
  if (job.delivery.isSettled && !job.isDecided) {
    // Its transaction has accepted it.
    job.isDecided = true;
    job.counts.accepted++;
  }
  if (job.isDecided) return leave(job);
  if (job.verdictSoFar) return settler.settle(job, job.verdictSoFar);
  if (!handler.manual) return settler.settle(job, ACCEPT);
  const { within = handler.consumer.timeout ?? SETTLE_WITHIN } = handler.manual;
  void settler.pause(job, within, true).then(() => {
    if (job.isDecided) return;
    if (job.delivery.isLost) return settler.forget(job);
    const error = new MessageNotSettledError(
      `${handler.name} has not settled a message within ${within} ms. Call accept, reject, release or modify on its context`,
    );
    settler.report(job, { error, scope: 'settlement', action: 'hold' });
    settler.leaveToUser(job);
  });
}

/** For a job that was decided during its attempt. One whose settlement is still under way leaves by itself. */
function leave(job: Job): void {
  if (!job.isSettling) job.owner.forget(job);
}

/** A reply that cannot be delivered is reported. It never makes the handler run again. */
function afterReply(job: Job, reply: Reply, next: (wasSent: boolean) => void): void {
  reply.whenSent(() => {
    if (!reply.failure) return next(true);
    const { error } = reply.failure;
    job.owner.report(job, { error, scope: 'send', action: 'none' });
    if (!(error instanceof EncodeError || error instanceof MessageTooLargeError)) return next(false);
    // The address is fine, so the caller need not wait in vain.
    reply.fail(INTERNAL_ERROR);
    reply.whenSent(() => next(false));
  });
}

function concludeFailure(route: Route, job: Job, invocations: Invocation[]): void {
  const settler = job.owner;
  const failures = invocations.filter(({ failed }) => failed);
  const [{ reply }] = invocations;
  job.counts.failed++;
  if (reply?.scope) reply.discard();
  else if (invocations[0].failed) reply?.flush();

  if (job.isDecided || job.delivery.isLost || job.delivery.isSettled) {
    const action = job.delivery.isLost || !job.isDecided ? 'redeliver' : 'none';
    for (const { error } of failures) settler.report(job, { error, scope: scopeOf(error), action });
    if (reply && action === 'none') answer(invocations[0]);
    job.isDecided = true;
    return leave(job);
  }

  const verdicts = failures.map((failure) => verdictOn(job, failure));
  const verdict = verdicts.reduce((worst, next) => (outranks(next, worst) ? next : worst), job.verdictSoFar ?? ACCEPT);
  for (const [index, { error }] of failures.entries()) {
    const own = verdicts[index];
    const report = {
      error,
      scope: scopeOf(error),
      action: own.action,
      retryIn: own.action === 'retry' ? own.delay : undefined,
    };
    settler.report(job, report, own.action === 'reply' && isMeantForCaller(error));
  }
  if (verdict.action === 'retry') {
    // The other handlers are done with the message, but what they decided still holds at the end.
    job.handlers = failures.filter((_, index) => verdicts[index].action === 'retry').map(({ handler }) => handler);
    job.verdictSoFar = [job.verdictSoFar, ...verdicts].find(
      (one) => one && one.action !== 'retry' && one.action !== 'accept',
    );
    return retry(route, job, verdict);
  }
  const isFinal = verdict.action !== 'release' && verdict.action !== 'modify';
  if (!reply || !isFinal) return settler.settle(job, verdict);
  answer(invocations[0]);
  afterReply(job, reply, (wasSent) => settler.settle(job, wasSent && verdict.action === 'reply' ? ACCEPT : verdict));
}

function scopeOf(error: unknown): 'handler' | 'settlement' {
  return error instanceof TransactionInDoubtError ? 'settlement' : 'handler';
}

function verdictOn(job: Job, { handler, error, reply, batch }: Invocation): Verdict {
  const verdict = handler.verdictOn(error, job.attempt, reply !== undefined, !reply?.hasBegun);
  // Which message of a batch was at fault is unknown, so each gets a run of its own before it is given up.
  const isPremature = batch && batch.length > 1 && (verdict.action === 'dead-letter' || verdict.action === 'accept');
  if (isPremature) return { action: 'retry', delay: 0, inBroker: false };
  if (verdict.action !== 'retry') return verdict;
  if (job.delivery.isStreamed) return modifyWith({});
  return (job.owner.isStopping || job.owner.isPaused) && !verdict.inBroker ? RELEASE : verdict;
}

function answer({ reply, failed, isAnswered, answer: value }: Invocation): void {
  if (!failed) return;
  reply!.scope = undefined;
  if (isAnswered) reply!.end(value);
  else reply!.fail(value);
}

function retry(route: Route, job: Job, verdict: Verdict & { action: 'retry' }): void {
  const settler = job.owner;
  if (verdict.inBroker) return settler.settle(job, verdict);
  job.counts.retried++;
  job.isWaiting = true;
  // It keeps its key meanwhile, but not its place among those that run.
  void settler.pause(job, verdict.delay).then(() => route.scheduler.again(job));
}
