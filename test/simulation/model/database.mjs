// What the mode "database" promises.
import { NEVER } from './history.mjs';

const isCommitted = ({ committed }) => committed !== NEVER;
const inDatabase = (history) => history.works.filter(({ transaction }) => transaction === 'database');
const wasSetAside = (history, { joined }, by = NEVER) =>
  history
    .all('reported', { error: 'RowSetAsideError' })
    .some(({ id, time }) => time <= by.time && joined.some((output) => output.id === id));

export const DATABASE_CHECKS = {
  'a message, or a job, commits to the database once at most'(history, expect) {
    const committed = inDatabase(history).filter(isCommitted);
    const ids = committed.flatMap(({ began }) => began.ids ?? began.job);
    for (const id of ids) expect(ids.indexOf(id) === ids.lastIndexOf(id), `${id} was booked twice`);
  },

  'only work that succeeded commits, and only its outputs leave'(history, expect) {
    for (const { name, committed, result, ended, isDoomed, isOverdue, joined } of inDatabase(history)) {
      const hasSucceeded = result === 'ok' && ended.step < committed.step && !isDoomed && !isOverdue;
      expect(committed === NEVER || hasSucceeded, `${name} failed, and has committed`);
      const isEarly = ({ copies }) => copies.some(({ step }) => step < committed.step);
      expect(!joined.some(isEarly), `an output of ${name} left without its commit`);
    }
  },

  'what has committed is sent, or is set aside and reported'(history, expect) {
    const { stats } = history.first('at rest');
    if (!stats) return;
    for (const work of inDatabase(history).filter(isCommitted)) {
      const isSent = work.joined.every(({ copies }) => copies.length > 0);
      expect(isSent || wasSetAside(history, work), `an output of ${work.name} is still in its row`);
    }
    if (history.plan.database) expect(stats['(database)'].unsent === 0, 'stats() counts a row as unsent');
  },

  "a key's next message waits for the outputs before it"(history, expect) {
    const runs = inDatabase(history).filter((work) => work.pattern?.isOrdered && isCommitted(work));
    for (const [index, later] of runs.entries()) {
      for (const earlier of runs.slice(0, index)) {
        const [[one], [other]] = [earlier.deliveries, later.deliveries];
        if (one.link !== other.link || one.pattern !== other.pattern || one.message.key !== other.message.key) continue;
        const isSent = earlier.joined.every(({ copies }) => copies.some(({ step }) => step < later.began.step));
        expect(isSent || wasSetAside(history, earlier, later.ended), `${later.name} may overtake ${earlier.name}`);
      }
    }
  },

  'client.transaction tells whether it has committed to the database'(history, expect) {
    const tries = inDatabase(history).filter(({ began }) => began.job);
    for (const { began } of tries) {
      const kept = history.first('kept', { what: began.job });
      if (kept === NEVER || kept.error === 'TransactionInDoubtError') continue;
      const hasCommitted = tries.some((each) => each.began.job === began.job && isCommitted(each));
      expect(hasCommitted === !kept.error, `${began.job} ended with ${kept.error ?? 'success'}`);
    }
  },

  'no database transaction is left open'(history, expect) {
    const { databaseTransactions } = history.first('closed');
    if (databaseTransactions !== undefined) expect(databaseTransactions === 0, `${databaseTransactions} are open`);
  },
};
