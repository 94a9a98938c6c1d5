// When a handler may run.
import { gaveBack } from './history.mjs';

const LONGEST_WAIT_FOR_A_LOST_HANDLER = 5000;

/** A message keeps its place on a link when it is delivered again, unless the application gave up its turn. */
function placeOf(history, delivery) {
  const before = history.deliveries.findLast(
    ({ entry, link, delivered }) =>
      entry === delivery.entry && link === delivery.link && delivered.step < delivery.delivered.step,
  );
  return before && !before.runs.some((run) => gaveBack(run, before))
    ? placeOf(history, before)
    : delivery.delivered.step;
}

/** Whether the transport still has to wait for a run when another begins. */
function isInTheWay(history, run, { began }) {
  const { stallTimeout } = history.plan.timeouts;
  // When the application ends a link itself, the broker hears of it later.
  const lostAt = run.deliveries[0].link.lost.time - history.plan.latency;
  const givenUpAt = lostAt + Math.min(stallTimeout, LONGEST_WAIT_FOR_A_LOST_HANDLER);
  const isRunning = run.began.step < began.step && run.ended.step > began.step;
  return isRunning && run.began.instance === began.instance && began.time < Math.min(run.timesOutAt, givenUpAt);
}

function* pairsOfOneKey({ runs }) {
  const ordered = runs.filter(({ pattern }) => pattern.isOrdered);
  for (const [index, later] of ordered.entries()) {
    for (const earlier of ordered.slice(0, index)) {
      const [[one], [other]] = [earlier.deliveries, later.deliveries];
      if (one !== other && one.pattern === other.pattern && one.message.key === other.message.key)
        yield [earlier, later];
    }
  }
}

export const ORDER_CHECKS = {
  'messages of one key run in order'(history, expect) {
    for (const [earlier, later] of pairsOfOneKey(history)) {
      const [[one], [other]] = [earlier.deliveries, later.deliveries];
      if (one.link !== other.link) continue;
      expect(
        placeOf(history, one) <= placeOf(history, other),
        `${one.message.id} ran as ${earlier.name} before ${other.message.id} was done`,
      );
    }
  },

  'messages of one key never run together'(history, expect) {
    for (const [earlier, later] of pairsOfOneKey(history)) {
      expect(!isInTheWay(history, earlier, later), `${later.name} began beside ${earlier.name}`);
    }
  },

  'no more run at once than concurrency allows'(history, expect) {
    for (const run of history.runs) {
      const others = history.runs.filter((other) => other.pattern === run.pattern && isInTheWay(history, other, run));
      const slots = new Set([run, ...others].map(({ deliveries }) => deliveries[0]));
      expect(slots.size <= run.pattern.concurrency, `${run.name} began beside ${others.map(({ name }) => name)}`);
    }
  },

  'nothing begins during a pause'(history, expect) {
    for (const { name, pattern, began } of history.runs) {
      // An attempt that had begun may still have been waiting for its transaction, its payload or its schema.
      if (
        ['broker', 'database'].includes(pattern.transaction) ||
        pattern.schemaPace === 'slow' ||
        history.plan.hasDeserializer
      )
        continue;
      const { queue } = pattern;
      const changes = [...history.all('paused', { queue }), ...history.all('resumed', { queue })];
      const since = history.first('started', { instance: began.instance }).step;
      const last = changes.filter(({ step }) => step > since && step < began.step).sort((a, b) => b.step - a.step)[0];
      if (!last) continue;
      // One that had its place may still be waiting for its turn of the event loop.
      const hadBegun = history.freeTime(last.time, began.time) <= 0;
      expect(last.kind === 'resumed' || hadBegun, `${name} began after the pause of step ${last.step}`);
    }
  },
};
