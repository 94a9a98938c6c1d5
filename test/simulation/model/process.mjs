// What holds for the process as a whole.
import { earliest, NEVER } from './history.mjs';
import { isLeftUnsettled } from './messages.mjs';

/** How late a time limit may be kept. */
const SLACK = 50;

export const PROCESS_CHECKS = {
  'nothing ends the process'(history, expect) {
    const { error, text } = history.first('crashed');
    expect(!history.has('crashed'), `${error} was not caught: ${text}`);
  },

  'the run comes to an end'(history, expect) {
    expect(history.has('finished'), 'it is still busy, or waits for what never comes');
  },

  'the application starts, and the broker finds no fault with it'(history, expect) {
    const refusal = history.first('could not start');
    expect(refusal.step >= history.first('fault').step, `it did not start: ${refusal.text}`);
    expect(!history.has('reported', { action: 'give-up' }), 'it gave up');
    for (const { message, condition } of history.all('broker failed')) {
      expect(condition === 'amqp:resource-limit-exceeded' && history.has('frozen'), message);
    }
  },

  'no attempt starts in a foreign async context'(history, expect) {
    for (const { delivery, tenant, pattern } of history.all('entered')) {
      const isOfSibling = tenant === delivery && history.pattern(pattern).handlers.length > 1;
      expect(tenant === undefined || isOfSibling, `${delivery} started as the tenant ${tenant}`);
    }
  },

  "what follows an emit or a send runs in its caller's context"(history, expect) {
    for (const { id, tenant } of [...history.all('heard'), ...history.all('answered')]) {
      expect(tenant === id, `the subscriber of ${id} ran as the tenant ${tenant}`);
    }
  },

  'every promise settles, and within its time limit'(history, expect) {
    const isInTime = (from, to, within = Infinity) =>
      to !== NEVER && history.freeTime(from.time, to.time) <= within + SLACK;
    for (const promised of history.all('promised')) {
      const { promise, what, within, step } = promised;
      expect(isInTime(promised, history.first('kept', { promise }), within), `the ${what} of step ${step} did not`);
    }
    for (const subscribed of history.all('subscribed')) {
      const { id, within } = subscribed;
      const end = earliest([history.first('answered', { id }), history.first('unsubscribed', { id })]);
      // Each reply starts a request's time anew.
      const steps = [subscribed, ...history.all('heard', { id }), end];
      expect(
        steps.slice(1).every((next, index) => isInTime(steps[index], next, within)),
        `the result of ${id} did not come within ${within} ms`,
      );
    }
  },

  'heartbeats are written while handlers block'(history, expect) {
    const { heartbeat } = history.plan;
    for (const { connection, longestSilence } of heartbeat ? history.all('disconnected') : []) {
      expect(longestSilence < heartbeat, `${connection} was silent for ${longestSilence} ms`);
    }
  },

  'no job is left'(history, expect) {
    const { stats = {}, transactions = [] } = history.first('at rest');
    expect(transactions.length === 0, `the transaction ${transactions} is still open`);
    for (const [pattern, { running, waiting }] of Object.entries(stats)) {
      if (pattern === '(database)') continue;
      const isHeld = isLeftUnsettled(history, history.pattern(pattern));
      expect(running === 0 && (waiting === 0 || isHeld), `${pattern} has ${running} running and ${waiting} waiting`);
    }
  },

  'no timer or connection is left'(history, expect) {
    const [closed, finished] = [history.first('closed'), history.first('finished')];
    if (finished === NEVER) return;
    expect(closed.connections === 0 || history.has('frozen'), 'a connection is still open');
    expect(closed.timers.length === 0, `a timer keeps the process alive: ${closed.timers[0]}`);
    expect(finished.timers.length === 0, `a timer goes on: ${finished.timers[0]}`);
  },
};
