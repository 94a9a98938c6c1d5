// What `client.close()` promises to the handlers that share its connection.
import { earliest, NEVER } from './history.mjs';
import { DEFAULT_ATTEMPTS, isCopied } from './messages.mjs';

/** How late the journal may learn of something: a round trip, and one look at `health()`. */
const SLACK = 600;

/** Each close, from the call until `connect()` or shutdown. It `refuses` emits once it has waited for open requests. */
function closesOf(history) {
  return history.all('client closing').map((called) => {
    const { close, instance } = called;
    const until = earliest([history.first('client reopening', { close }), history.first('stopping', { instance })]);
    const refuses = history.first('client refuses', { close });
    return { called, instance, refuses, closed: history.first('client closed', { close }), until };
  });
}

const isWithin = ({ refuses, until }, { step }) => refuses.step < step && step < until.step;

export const CLOSING_CHECKS = {
  'no handler starts while the client refuses to emit'(history, expect) {
    for (const close of closesOf(history)) {
      const run = history.runs.find(({ began }) => isWithin(close, began));
      expect(!run, `${run?.name} began after step ${close.refuses.step}`);
    }
  },

  'no message is accepted while a closing client loses its emits unnoticed'(history, expect) {
    for (const { name, outputs, deliveries, result, byHand, began } of history.runs) {
      if (result !== 'ok' || byHand.length > 0 || !history.has('client closing', { instance: began.instance }))
        continue;
      const accepted = deliveries.filter(
        ({ runs, settled }) => runs.at(-1).name === name && settled.outcome === 'accepted',
      );
      // A request may have been answered with an error, and a copy may wait for its retry.
      if (!accepted.some((each) => !isCopied(history, each, each.settled)) || history.pattern(began.pattern).isRequest)
        continue;
      for (const { id, copies, isJoined, answered } of outputs) {
        if (copies.length > 0 || !history.has('emitted', { id }) || /[!?]$/.test(id)) continue;
        const isTold =
          answered.error ||
          history.all('reported', { scope: 'send' }).some((report) => [id, undefined].includes(report.id));
        const isInRow = isJoined && history.plan.database;
        expect(isInRow || (!isJoined && isTold), `${name} was accepted without ${id}`);
      }
    }
  },

  'a handler that fails because the client closes spends no attempt'(history, expect) {
    const closes = closesOf(history);
    const isExcused = ({ result, ended }) =>
      result === 'failed' &&
      ended.thrown !== 'BadRequestException' &&
      (ended.thrown === 'ClosedError' || closes.some((close) => isWithin(close, ended)));
    for (const run of history.runs.filter(isExcused)) {
      const { pattern, began, ended, byHand, timesOutAt } = run;
      // A request may be answered with the error, and a sibling or a timeout may have failed the attempt before.
      if (pattern.isRequest || pattern.handlers.length > 1 || timesOutAt <= ended.time || byHand.length > 0) continue;
      if (!closes.some(({ called, instance }) => instance === began.instance && called.step < ended.step)) continue;
      for (const { id, runs, settled, byHand } of run.deliveries) {
        if (byHand !== NEVER || runs.at(-1) !== run) continue;
        expect(['lost', 'released'].includes(settled.outcome), `${id} was ${settled.outcome} after ${run.name}`);
        // The link mostly ends before the next attempt, so only the hook's event shows that this one has counted.
        const { action } =
          history.all('reported', { scope: 'handler', id }).find(({ step }) => step > ended.step) ?? {};
        expect(
          action !== 'dead-letter' && (action !== 'retry' || run.transaction === 'database'),
          `${run.name} led to ${action}`,
        );
      }
    }
  },

  'nothing is dead-lettered because the client closed'(history, expect) {
    for (const { id, step } of history.has('client closing') ? history.deadLetters : []) {
      const runs = history.runsOf(id).filter(({ began }) => began.step < step);
      const isOwn = (run) => run.ended.thrown !== 'ClosedError' || run.timesOutAt <= run.ended.time;
      if (runs.length === 0) continue;
      const { isRequest, isStream, retry } = runs[0].pattern;
      const isFinal = ({ result, ended, byHand }) =>
        result === 'rejected' || ended.thrown === 'BadRequestException' || byHand.length > 0;
      // A streamed body's attempts are its deliveries.
      if (isRequest || isStream || runs.some(isFinal)) continue;
      const refused = history.all('reported', { error: 'ContractError', scope: 'handler', id }).length;
      const attempts = runs.filter(isOwn).length + refused;
      expect(
        runs.every(isOwn) || attempts >= (retry?.attempts ?? DEFAULT_ATTEMPTS),
        `${id} had only ${attempts} attempts of its own`,
      );
    }
  },

  'a client that is opened again lets no message overtake one that its old link holds'(history, expect) {
    for (const { name, pattern, began, deliveries } of history.has('client reopening') ? history.runs : []) {
      if (!pattern.isOrdered || history.plan.way.isLog) continue;
      const [{ link, message, delivered }] = deliveries;
      const isOvertaken = (other) =>
        other.link !== link &&
        other.pattern === pattern &&
        other.message.key === message.key &&
        other.delivered.step < delivered.step &&
        !other.message.flaw &&
        Math.min(other.settled.time, other.link.lost.time) > delivered.time + 2 * history.plan.latency &&
        other.settled.outcome === 'lost' &&
        !history.runsOf(other.id).some((run) => run.began.step < began.step);
      expect(!history.deliveries.some(isOvertaken), `${name} began before an earlier message of its key`);
    }
  },

  'a closed client is reported, and shows in health'(history, expect) {
    for (const { called, instance, closed, until } of closesOf(history)) {
      if (closed === NEVER || history.freeTime(closed.time, until.time) <= SLACK) continue;
      const reports = history.all('reported', { error: 'ConsumerStalledError', instance });
      const told = reports.filter(({ step, text }) => step > called.step && step < until.step && isAboutClose(text));
      for (const { name } of history.plan.patterns) {
        expect(
          told.some(({ pattern }) => pattern.split(', ').includes(name)),
          `no hook was told that ${name} has stopped`,
        );
      }
      const { ready, status } = history.all('health').findLast(({ step }) => step < until.step);
      expect(!ready && status !== 'connected', `it is ${status}, and ready is ${ready}`);
    }
  },
};

export const isAboutClose = (text) => text.includes('client.connect()');
