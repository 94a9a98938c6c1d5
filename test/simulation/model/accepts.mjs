// What `accept()` within `client.transaction` promises.
import { hasSucceeded, mayHaveTimedOut, NEVER } from './history.mjs';
import { isCopied, isHandled } from './messages.mjs';

/** Faults that end no link, or do so only as the application closes. */
const GENTLE = /^(shutdown|restart|refused|vanished)|database|deadlock/;

const hasCommitted = ({ work, kept }, by = NEVER) => kept.step < by.step && !kept.error && hasSucceeded(work, by);
const allAccepts = ({ deliveries, observed }) => [...deliveries, ...observed].flatMap(({ accepts }) => accepts);

/** Whether the link had to stay until the accept was written, as its shutdown or its subscription's end waits for that. */
function isWaitedFor(history, { delivery, called, work, kept }) {
  if (history.all('fault').some(({ name }) => !GENTLE.test(name)) || history.has('blocked')) return false;
  // A log gives a streamed body again only to a new link, so the retry of a neighbour ends this one.
  if (history.plan.way.isLog && delivery.pattern?.isStream) return false;
  const { instance } = work.began;
  const leavings = delivery.pattern ? [] : history.all('leaving', { instance });
  const ends = [history.first('stopping', { instance }), ...leavings].filter(
    // The broker hears of a link after the application has made it.
    ({ step }) => step > delivery.link.attached.step,
  );
  const { shutdownTimeout } = history.plan.timeouts;
  return ends.every(({ step, time }) => called.step < step && kept.time < time + shutdownTimeout - roundTrip(history));
}

/** Settlements also wait a moment, to be written together. */
const roundTrip = ({ plan }) => 2 * plan.latency + 25;

export const ACCEPT_CHECKS = {
  'an accept within a transaction takes effect only after the commit'(history, expect) {
    for (const delivery of new Set(allAccepts(history).map(({ delivery }) => delivery))) {
      const { settled, accepts, pattern, id, name } = delivery;
      if (settled.outcome !== 'accepted') continue;
      const hasOtherCause = pattern && isHandled(history, { ...delivery, accepts: [] }, settled);
      expect(
        accepts.some((accept) => hasCommitted(accept, settled)) ||
          hasOtherCause ||
          isCopied(history, delivery, settled),
        `${id} was accepted as ${name} at step ${settled.step}`,
      );
    }
  },

  'an accept within a transaction takes effect with the commit'(history, expect) {
    for (const accept of allAccepts(history).filter((accept) => hasCommitted(accept))) {
      const { delivery, run, work, kept } = accept;
      // The rules for a handler that fails may have settled it first.
      if (run && (run.result !== 'ok' || mayHaveTimedOut(run))) continue;
      const { settled, link } = delivery;
      const isCut = history.freeTime(kept.time, link.lost.time) <= roundTrip(history) && !isWaitedFor(history, accept);
      const isPrompt =
        settled.outcome === 'accepted' && history.freeTime(kept.time, settled.time) <= roundTrip(history);
      expect(isPrompt || isCut, `${work.name} committed, and ${delivery.name} was ${settled.outcome} later`);
    }
  },

  'a broker transaction rolls back if its accept can no longer take effect'(history, expect) {
    for (const { delivery, run, work, called } of allAccepts(history)) {
      if (work.transaction !== 'broker' || called.step > work.ended.step) continue;
      const isLost =
        delivery.settled.outcome === 'lost' && delivery.settled.time + roundTrip(history) < work.ended.time;
      const timeout = run ? history.first('aborted', { work: run.name, reason: 'HandlerTimeoutError' }) : NEVER;
      if (!isLost && timeout.step > work.ended.step) continue;
      expect(!hasSucceeded(work), `${work.name} committed, although ${delivery.name} could not be accepted`);
    }
  },

  'every observed message is accepted or rejected in the end'(history, expect) {
    const { observer } = history.plan;
    if (!observer || !history.first('at rest').stats) return;
    for (const { id } of history.all('stored', { queue: observer.queue })) {
      const isOver = ({ settled }) => ['accepted', 'rejected'].includes(settled.outcome);
      expect(
        history.observed.some((each) => each.id === id && isOver(each)),
        `${id} is still in ${observer.queue}`,
      );
    }
  },
};
