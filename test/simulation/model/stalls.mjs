// A stall is judged from outside: work waits, and nothing moves.
import { isAboutClose } from './closing.mjs';
import { earliest, NEVER } from './history.mjs';

/** How late the journal may learn of something: a round trip, and one look at `health()`. */
const SLACK = 600;

const limitOf = ({ plan }) => 2 * plan.timeouts.stallTimeout + 2000;
const patternsOn = ({ plan }, { queue }) => plan.patterns.filter((pattern) => pattern.queue === queue);
const deliveriesOn = (history, link) => history.deliveries.filter((delivery) => delivery.link === link);
const isAboutObserver = ({ plan }, pattern) => plan.observer && pattern.includes(plan.observer.queue);
const stallReports = (history) =>
  history
    .all('reported', { error: 'ConsumerStalledError' })
    .filter(({ text, pattern }) => !isAboutClose(text) && !isAboutObserver(history, pattern));

/** The spans in which a link is attached, its application is listening and nothing is paused. */
function* activeSpans(history, link) {
  const { queue } = link;
  const stopping = history.all('stopping').find(({ step }) => step > link.attached.step) ?? NEVER;
  const started = history.first('started', { instance: stopping.instance });
  const [from, to] = [Math.max(link.attached.time, started.time), earliest([link.lost, stopping]).time];
  const changes = [...history.all('paused', { queue }), ...history.all('resumed', { queue })]
    .filter(({ step }) => step > started.step && step < stopping.step)
    .sort((one, other) => one.step - other.step);
  let since = from;
  for (const { kind, time } of [...changes, { kind: 'paused', time: to }]) {
    if (kind === 'resumed') since ??= Math.max(from, time);
    else {
      if (since < Math.min(time, to)) yield [since, Math.min(time, to)];
      since = undefined;
    }
  }
}

/** The times at which anything moved on a link's queue, or was promised to. */
function movesOn(history, link) {
  const whileWaiting = ({ time, retryIn = 0 }) => [time, time + retryIn / 2, time + retryIn];
  const patterns = patternsOn(history, link);
  const runs = history.runs.filter(({ pattern }) => patterns.includes(pattern));
  // A message whose row has committed waits for the retries of its outputs, also when it comes again.
  const storedOutputs = runs.flatMap(({ committed, joined }) =>
    committed === NEVER ? [] : joined.map(({ id }) => id),
  );
  const retries = history
    .all('reported', { action: 'retry' })
    .filter(({ pattern, id }) => patterns.includes(history.pattern(pattern)) || storedOutputs.includes(id));
  return [
    ...runs.flatMap(({ began, ended, timesOutAt }) => [began.time, ended.time, timesOutAt]),
    ...deliveriesOn(history, link).flatMap(({ delivered, settled }) => [delivered.time, settled.time]),
    ...retries.flatMap(whileWaiting),
  ];
}

/** Whether a message waits for its first run, here or in the broker, or the link may take no more. */
function hasBacklog(history, link, time) {
  const delivered = deliveriesOn(history, link).filter(({ delivered }) => delivered.time <= time);
  const held = delivered.filter(({ settled }) => settled.time > time);
  // A breaker has room for the failures that open it.
  const roomOf = ({ prefetch, breaker }) => Math.max(prefetch, breaker?.failures ?? 0);
  const window = patternsOn(history, link).reduce((sum, pattern) => sum + roomOf(pattern), 0);
  // A streamed body comes again only to be copied to the dead letters, and is reported as held if that fails.
  const isNotToRun = ({ id, flaw }) =>
    flaw || history.has('reported', { id, error: 'UnsupportedError', action: 'hold' });
  const hasNotRun = ({ runs, message }) => !isNotToRun(message) && !runs.some(({ began }) => began.time <= time);
  const wasDelivered = ({ entry }) => history.first('delivered', { entry }).time <= time;
  const isInBroker = (stored) => stored.time <= time && !wasDelivered(stored);
  return held.length >= window || held.some(hasNotRun) || history.all('stored', { queue: link.queue }).some(isInBroker);
}

/** Each stall, as its link, what it is, and the time from which it counts. */
function* stallsOf(history) {
  const lasts = (from, to) => to !== Infinity && history.freeTime(from, to) > limitOf(history) + SLACK;
  for (const link of history.links.filter((link) => patternsOn(history, link).length > 0)) {
    const moves = movesOn(history, link);
    for (const [from, to] of activeSpans(history, link)) {
      const times = [from, ...moves.filter((time) => time > from && time < to).sort((a, b) => a - b), to];
      for (const [index, since] of times.slice(0, -1).entries()) {
        if (lasts(since, times[index + 1]) && hasBacklog(history, link, since)) {
          yield { link, since, until: times[index + 1], what: `nothing moved on ${link.queue}` };
        }
      }
      for (const { run, waiting } of keysHeldOn(history, link)) {
        const since = Math.max(from, run.began.time, waiting.delivered.time);
        const until = Math.min(to, run.ended.time, run.timesOutAt, waiting.settled.time);
        if (lasts(since, until)) yield { link, since, until, what: `${run.name} held up ${waiting.message.id}` };
      }
    }
  }
}

function* keysHeldOn(history, link) {
  const ordered = deliveriesOn(history, link).filter(({ pattern, message }) => pattern.isOrdered && !message.flaw);
  // A message has no key until it is read.
  if (history.has('deserializer hangs')) return;
  for (const [index, { runs, message }] of ordered.entries()) {
    const isBehind = (other) => other.message.key === message.key && other.message.pattern === message.pattern;
    for (const waiting of ordered.slice(index + 1).filter(isBehind)) for (const run of runs) yield { run, waiting };
  }
}

export const STALL_CHECKS = {
  'every stall is reported, and shows in health and status'(history, expect) {
    for (const { link, since, until, what } of stallsOf(history)) {
      const names = patternsOn(history, link).map(({ name }) => name);
      const isInTime = ({ time }) => time < until && history.freeTime(since, time) <= limitOf(history) + SLACK;
      const health = history.all('health').findLast(isInTime);
      // One report serves for as long as the stall shows.
      const wasWell = history.all('health').findLast(({ time, stalled }) => time <= since && stalled.length === 0);
      const isNew = ({ time, pattern }) => time >= (wasWell?.time ?? 0) - SLACK && names.includes(pattern);
      expect(stallReports(history).filter(isInTime).some(isNew), `${what} from ${since} ms, and no hook was told`);
      // Another link may be recovering meanwhile.
      const showsInStatus = health.status === 'stalled' || health.status === 'reconnecting';
      expect(
        !health.ready && showsInStatus && health.stalled.some((name) => names.includes(name)),
        `${what} from ${since} ms, and health was as at step ${health.step}`,
      );
    }
  },

  'a stall is reported only when something has been held that long'(history, expect) {
    for (const { time, step, pattern, text } of stallReports(history)) {
      const { queue } = history.pattern(pattern);
      const { stallTimeout, operationTimeout } = history.plan.timeouts;
      const since = time - stallTimeout;
      const wasHeld = ({ link, delivered, settled, runs }) =>
        link.queue === queue &&
        delivered.time <= since &&
        Math.max(settled.time, ...runs.map(({ ended }) => ended.time)) >= time - SLACK;
      const isUnaware = history.has('frozen') || history.has('blocked');
      // The broker has settled it, but its transaction still waits for the coordinator.
      const isUnanswered = ({ act, time: at }) =>
        ['answer', 'read'].includes(act) && at <= since + SLACK && time <= at + operationTimeout + SLACK;
      const isCommitting = text.includes('a commit') && history.all('refused').some(isUnanswered);
      expect(isUnaware || isCommitting || history.deliveries.some(wasHeld), `the report of step ${step} has no cause`);
    }
  },

  'a service that has finished its work is healthy'(history, expect) {
    const rest = history.first('at rest');
    if (!rest.stats || history.deliveries.some(({ settled }) => settled.step > rest.step)) return;
    const { ready, status, stalled } = history.all('health').at(-1);
    expect(ready && status === 'connected' && stalled.length === 0, `it is ${status}, and ready is ${ready}`);
  },
};
