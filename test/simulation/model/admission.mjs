// What a breaker and a rate limit let through.

/** The runs that begin with their attempt. The others first wait for a transaction, a payload, a schema or a turn. */
function promptRuns({ runs, plan }) {
  if (plan.hasDeserializer || plan.heartbeat) return [];
  return runs.filter(({ pattern: { transaction, schemaPace, handlers } }) => {
    return !['broker', 'database'].includes(transaction) && schemaPace !== 'slow' && handlers.length === 1;
  });
}

function breakerBefore(history, { pattern, instance, step }) {
  return history.all('breaker', { pattern, instance }).findLast((change) => change.step < step);
}

export const ADMISSION_CHECKS = {
  'no more messages start than the rate limit allows'(history, expect) {
    const runs = promptRuns(history).filter(({ pattern }) => pattern.rateLimit);
    for (const { name, pattern, began } of runs) {
      const { count, per } = pattern.rateLimit;
      const isInSpan = ({ instance, time }) =>
        instance === began.instance && time <= began.time && time > began.time - per;
      const started = runs
        .filter((run) => run.pattern === pattern && isInSpan(run.began))
        .flatMap((run) => run.deliveries);
      expect(started.length <= count, `${started.length} started in the ${per} ms up to ${name}`);
    }
  },

  'nothing begins while a breaker is open'(history, expect) {
    for (const { name, began } of promptRuns(history)) {
      const change = breakerBefore(history, began);
      if (!change) continue;
      // A hook hears of a change one turn later.
      const changes = history.all('breaker', { pattern: began.pattern, time: began.time });
      expect(change.state !== 'open' || changes.length > 0, `${name} began after step ${change.step}`);
    }
  },

  'an outage behind an open breaker costs a message nothing'(history, expect) {
    for (const { name, pattern, began, ended, deliveries } of promptRuns(history)) {
      // A request may be answered with the error, and a streamed body can only be tried again through the broker.
      if (ended.thrown !== 'an outage' || pattern.isRequest || pattern.isStream) continue;
      if ((breakerBefore(history, { ...began, step: ended.step })?.state ?? 'closed') === 'closed') continue;
      for (const { runs, settled, message } of deliveries) {
        const isAskedFor =
          history.has('paused') || history.first('stopping', { instance: began.instance }).step < settled.step;
        const isKept =
          runs.at(-1).name !== name || settled.outcome === 'lost' || (settled.outcome === 'released' && isAskedFor);
        expect(isKept, `${message.id} was ${settled.outcome} after ${name}`);
      }
    }
  },
};
