// What becomes of a message.
import { hasExpired } from './contracts.mjs';
import { gaveBack, hasSucceeded, mayHaveTimedOut, NEVER } from './history.mjs';

export const DEFAULT_ATTEMPTS = 3;

/** Whether the application is done with a delivery, so that the broker may forget it. */
export function isHandled(history, { runs, pattern, message, byHand, accepts }, by = NEVER) {
  if (byHand.action === 'accept' && byHand.step < by.step) return true;
  if (accepts.some(({ work }) => hasSucceeded(work, by))) return true;
  const happened = (kind, fields) => history.all(kind, fields).some(({ step }) => step < by.step);
  if (hasExpired(history, message.id)) return true;
  // Another delivery of it may have committed.
  if (pattern.transaction === 'database' && history.runsOf(message.id).some((run) => hasSucceeded(run, by)))
    return true;
  const wasTried = runs.length > 0 || message.flaw === 'breaks its contract';
  if (wasTried && happened('stored', { request: message.id, reply: 'error' })) return true;
  const isExcused = (run) =>
    (run.result === 'excused' && run.ended.step < by.step && run.deliveries.length === 1) ||
    (pattern.acceptsCallerGone && hasLostItsCaller(history, message));
  const isDone = (run) => (hasSucceeded(run, by) && !run.isOverdue && !pattern.isManual) || isExcused(run);
  return pattern.handlers.every((_, handler) => runs.some((run) => run.began.handler === handler && isDone(run)));
}

/** Whether a reply was refused, or may have waited in vain for a connection. */
function hasLostItsCaller(history, { id }) {
  return history.has('refused', { request: id }) || history.has('frozen') || history.has('refused', { act: 'connect' });
}

/** Whether a copy has taken the delivery's place: a dead letter, or a retry that waits in the broker. */
export function isCopied(history, { id, delivered, link }, by) {
  const copies = [...history.all('stored', { id }), ...history.all('scheduled', { id })];
  const isCopy = ({ queue, by: cause }) => queue.endsWith('.dlq') || (queue === link.queue && cause !== 'schedule');
  return copies.some((copy) => copy.step > delivered.step && copy.step < by.step && isCopy(copy));
}

const isDeadLettered = (history, id) => history.deadLetters.some((letter) => letter.id === id);
const deliveriesOf = (history, id) => history.deliveries.filter(({ message }) => message.id === id);
const isFinished = (history, id) =>
  isDeadLettered(history, id) || deliveriesOf(history, id).some((delivery) => isHandled(history, delivery));

/** Each copy of a streamed body takes a delivery. Where the broker gives no more, or limits them, it stays and is reported. */
export function isLeftUnsettled(history, { name, isStream }) {
  const { isLog, deliveryLimit } = history.plan.way;
  const holds = history.all('reported', { error: 'UnsupportedError', action: 'hold' });
  return isStream && Boolean(isLog || deliveryLimit) && holds.some(({ id }) => history.message(id).pattern === name);
}

export const MESSAGE_CHECKS = {
  'every confirmed message was handled, is dead-lettered or is still queued'(history, expect) {
    const { queued } = history.first('finished');
    for (const { id } of history.plan.messages) {
      if (!queued || !history.has('stored', { id })) continue;
      expect(queued.includes(id) || isFinished(history, id), `${id} is gone`);
    }
  },

  'a message is accepted only when its work is done'(history, expect) {
    for (const delivery of history.deliveries) {
      const { settled, name, message } = delivery;
      if (settled.outcome !== 'accepted') continue;
      expect(
        isHandled(history, delivery, settled) || isCopied(history, delivery, settled),
        `${message.id} was accepted as ${name} at step ${settled.step}`,
      );
    }
  },

  'a service that is left in peace finishes every message'(history, expect) {
    if (!history.first('at rest').stats) return;
    for (const { id, pattern: name } of history.plan.messages) {
      if (!history.has('stored', { id })) continue;
      const pattern = history.pattern(name);
      const isQueued = !history.plan.way.isLog && history.first('finished').queued?.includes(id);
      expect(
        isLeftUnsettled(history, pattern) || (isFinished(history, id) && !isQueued),
        `${id} is still in ${pattern.queue}`,
      );
    }
  },

  'nothing that never ran is dead-lettered'(history, expect) {
    for (const { id, by = 'a copy' } of history.deadLetters) {
      if (!history.message(id) || history.message(id).flaw) continue;
      expect(history.runsOf(id).length > 0, `${id} was dead-lettered by ${by}`);
    }
  },

  'a message is dead-lettered only for its own failure, after its attempts'(history, expect) {
    for (const { id, step } of history.deadLetters) {
      const runs = history.runsOf(id).filter(({ began }) => began.step < step);
      if (runs.length === 0 || deliveriesOf(history, id).some(({ byHand }) => byHand.action === 'reject')) continue;
      const { isRequest, isStream, retry } = runs[0].pattern;
      const mayHaveFailed = (run) => run.result !== 'ok' || mayHaveTimedOut(run) || run.transaction;
      const own = runs.filter((run) => run.deliveries.length === 1 && mayHaveFailed(run));
      expect(own.length > 0, `${id} never failed by itself`);
      // A request may have begun to reply, and a streamed body's attempts are its deliveries.
      const isFinal = ({ result, ended }) => result === 'rejected' || ended.thrown === 'BadRequestException';
      if (isRequest || isStream || own.some(isFinal)) continue;
      // An attempt that a batch's schema has refused counts too.
      const refused = history.all('reported', { error: 'ContractError', scope: 'handler', id }).length;
      expect(runs.length + refused >= (retry?.attempts ?? DEFAULT_ATTEMPTS), `${id} had only ${runs.length} attempts`);
    }
  },

  'a message that cannot be read never runs'(history, expect) {
    for (const { id, flaw } of history.plan.messages) {
      if (flaw) expect(history.runsOf(id).length === 0, `${id} ran, although it is marked "${flaw}"`);
    }
  },

  'work that succeeded is not repeated'(history, expect) {
    for (const delivery of history.deliveries) {
      const { runs } = delivery;
      for (const run of runs) {
        // Without outputs, or when they may have come after their timeout, the journal cannot tell that it committed.
        const isUnsure = run.transaction === 'broker' ? run.joined.length === 0 : run.transaction && wasShaken(history);
        if (!hasSucceeded(run) || mayHaveTimedOut(run) || isUnsure) continue;
        const again = runs.find(({ began }) => began.handler === run.began.handler && began.step > run.began.step);
        const cameBack = runs.some((other) => other.began.step < again?.began.step && gaveBack(other, delivery));
        expect(!again || cameBack, `${again?.name} repeats ${run.name}`);
      }
    }
  },

  'an Observable is stopped only for a reason that the manual names'(history, expect) {
    for (const run of history.runs.filter(({ result }) => result === 'stopped')) {
      const [{ link, message }] = run.deliveries;
      const stopping = history.first('stopping', { instance: run.began.instance });
      const { shutdownTimeout, stallTimeout } = history.plan.timeouts;
      // Shutdown does not wait for a handler that was given up after its link was lost.
      const waitsUntil = Math.min(
        stopping.time + shutdownTimeout,
        Math.max(stopping.time, link.lost.time + stallTimeout),
      );
      const isShutDown = run.ended.time >= waitsUntil;
      const hasNoCaller = link.lost.step < run.ended.step || hasLostItsCaller(history, message);
      expect(mayHaveTimedOut(run) || isShutDown || (run.pattern.isRequest && hasNoCaller), `${run.name} was stopped`);
    }
  },

  'bytes are unchanged'(history, expect) {
    const sources = [
      ...history.plan.messages,
      ...['published', 'emitted', 'replied'].flatMap((kind) => history.all(kind)),
    ];
    const bodies = new Map(sources.map(({ id, body }) => [id, body]));
    for (const { kind, id, body, reply, step } of [...history.all('read'), ...history.all('stored')]) {
      if (reply === 'error' || (reply === 'last' && body === '')) continue;
      expect(body === bodies.get(id), `what was ${kind} at step ${step} is ${body.slice(0, 60)}`);
    }
  },
};

const wasShaken = (history) => history.has('fault') || history.has('blocked');
