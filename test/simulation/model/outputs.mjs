// What comes out of work: emits, transactions and replies.
import { hasSucceeded, NEVER } from './history.mjs';

const idsOf = (outputs) => outputs.map(({ id }) => id).join(', ');
const isStored = ({ copies }) => copies.length > 0;
const transactional = (history) => history.works.filter(({ transaction }) => transaction);
const valuesOf = (history, run) => history.all('replied', { work: run.name }).map(({ id }) => id);

/** The limit in docs/transactions.md: the broker ended the input's link as the commit was on its way, and that was reported. */
function crossedItsCommit(history, { link, settled }, { ended, joined }) {
  if (history.plan.way.enlistsAtOnce || settled.outcome !== 'lost') return false;
  const [stored] = joined.find(isStored).copies;
  const detaching = history.first('detaching', { link: link.name });
  const reports = history.all('reported', { error: 'DeliveryLostError', scope: 'connection' });
  const wasUnknown = detaching.time >= ended.time - history.plan.latency && detaching.step < stored.step;
  return wasUnknown && reports.some(({ step }) => step > stored.step);
}

export const OUTPUT_CHECKS = {
  'a confirmed emit is in the broker'(history, expect) {
    const inTransaction = history.works.flatMap(({ joined }) => joined.map(({ id }) => id));
    for (const { id, step } of history.all('answered', { error: undefined })) {
      if (!history.has('emitted', { id }) || inTransaction.includes(id)) continue;
      const taken = Math.min(history.first('stored', { id }).step, history.first('scheduled', { id }).step);
      expect(taken < step, `${id} was confirmed at step ${step}`);
    }
  },

  'an emit that nobody listens to arrives or is reported'(history, expect) {
    for (const { outputs } of history.works.filter(({ transaction }) => !transaction)) {
      for (const output of outputs) {
        const { id } = output;
        if (!history.has('emitted', { id }) || history.has('subscribed', { id })) continue;
        // One that could not be serialized has no message to be told by.
        const reports = history.all('reported', { scope: 'send' });
        expect(isStored(output) || reports.some((report) => [id, undefined].includes(report.id)), `${id} vanished`);
      }
    }
  },

  'work that failed leaves no output of its transaction'(history, expect) {
    for (const { name, result, isOverdue, isDoomed, joined } of transactional(history)) {
      if (result === 'ok' && !isOverdue && !isDoomed) continue;
      expect(!joined.some(isStored), `${name} failed, and left ${idsOf(joined.filter(isStored))}`);
    }
  },

  "a broker transaction's outputs and inputs commit together and once, or not at all"(history, expect) {
    for (const work of history.works) {
      const { name, transaction, joined, deliveries } = work;
      if (transaction !== 'broker' || !joined.some(isStored)) continue;
      const wrong = joined.filter(({ copies }) => copies.length !== 1);
      expect(wrong.length === 0, `${name} committed, but not exactly one of ${idsOf(wrong)}`);
      const inputs = deliveries.filter((delivery) => !crossedItsCommit(history, delivery, work));
      const parts = [...joined.flatMap(({ copies }) => copies), ...inputs.map(({ settled }) => settled)];
      const isAtomic = parts.every((part) => part.transaction && part.transaction === parts[0].transaction);
      expect(isAtomic, `the parts of ${name} are not in one transaction`);
    }
  },

  'client.transaction tells the truth'(history, expect) {
    for (const job of history.works.filter(({ pattern }) => !pattern)) {
      const kept = history.first('kept', { what: job.name });
      if (kept === NEVER) continue;
      if (!kept.error) expect(hasSucceeded(job, kept), `${job.name} resolved without its outputs`);
      else if (job.transaction === 'broker' && kept.error !== 'TransactionInDoubtError') {
        expect(!job.joined.some(isStored), `${job.name} was rejected with ${kept.error}, and has committed`);
      }
    }
  },

  'an emit after the end of its transaction fails'(history, expect) {
    for (const { name, outputs, deliveries } of transactional(history)) {
      const end = deliveries.find(({ settled }) => settled.outcome === 'accepted')?.settled;
      const endedAt = (end ?? history.first('kept', { what: name })).step;
      for (const output of outputs) {
        const { id, isLate, answered } = output;
        if (!isLate || id.endsWith('?') || history.first('emitted', { id }).step < endedAt) continue;
        const isRefused = ['TransactionError', 'ClosedError'].includes(answered.error);
        expect(isRefused && !isStored(output), `${id} ended with ${answered.error ?? 'success'}`);
      }
    }
  },

  'a success reply means that the work is done and its outputs exist'(history, expect) {
    for (const reply of history.all('stored').filter(({ reply }) => reply === 'more' || reply === 'last')) {
      const { request, id, step } = reply;
      const runs = history.runsOf(request).filter((run) => !id || valuesOf(history, run).includes(id));
      // Outside a transaction a stream's values leave as they come.
      if (reply.reply === 'more' && !runs[0]?.transaction) continue;
      const isDone = (run) => hasSucceeded(run, reply) && !run.isOverdue;
      expect(runs.some(isDone), `${request} was answered at step ${step}`);
    }
  },

  'a stream of replies that ends well is whole'(history, expect) {
    const isWhole = (request, got) =>
      history.runsOf(request).some((run) => run.result === 'ok' && valuesOf(history, run).every((id) => got.has(id)));
    for (const { request, step } of history.all('stored', { reply: 'last' })) {
      const before = history.all('stored', { request }).filter((reply) => reply.step <= step);
      expect(isWhole(request, new Set(before.map(({ id }) => id))), `the replies to ${request} have a gap`);
    }
    for (const { id } of history.all('answered', { error: undefined })) {
      if (history.has('emitted', { id })) continue;
      const heard = history.all('heard', { id }).map(({ value }) => value);
      expect(isWhole(id, new Set(heard)), `the caller of ${id} got only [${heard}]`);
    }
  },
};
