// What a sender's contracts and deadlines promise.

/** How long after its attempt a handler may begin, for its schema. */
const SLACK = 50;

export const hasExpired = (history, id) => history.has('reported', { error: 'RequestExpiredError', id });

export const CONTRACT_CHECKS = {
  'an output that breaks its contract is not sent'(history, expect) {
    for (const { id } of history.plan.checksOutputs ? history.all('emitted') : []) {
      if (id.endsWith('?')) expect(!history.has('stored', { id }), `${id} reached the broker`);
    }
  },

  'emits to one address keep their order'(history, expect) {
    // After a fault, what was unconfirmed is sent again.
    if (history.has('fault')) return;
    const outputs = history.works.filter(({ transaction }) => !transaction).flatMap(({ outputs }) => outputs);
    const stored = outputs.flatMap(({ copies }) => copies.slice(0, 1)).sort((one, other) => one.step - other.step);
    const emittedAt = ({ id }) => history.first('emitted', { id }).step;
    for (const [index, later] of stored.entries()) {
      const earlier = stored.slice(0, index).findLast(({ queue }) => queue === later.queue);
      if (earlier) expect(emittedAt(earlier) < emittedAt(later), `${earlier.id} overtook ${later.id}`);
    }
  },

  'a request runs until its deadline and no longer, where requests expire'(history, expect) {
    const { expiresRequests, hasDeserializer } = history.plan;
    for (const { id, pattern: name } of history.plan.messages) {
      const { isRequest, transaction } = history.pattern(name);
      const { time, within = Infinity } = history.first('subscribed', { id });
      const deadline = expiresRequests && isRequest ? time + within : Infinity;
      const report = history.first('reported', { error: 'RequestExpiredError', id });
      expect(report.time >= deadline, `${id} was dropped before its deadline`);
      // An attempt that had begun may still have been waiting for its transaction or its payload.
      if (deadline === Infinity || transaction === 'broker' || hasDeserializer) continue;
      for (const { name: run, began } of history.runsOf(id)) {
        expect(history.freeTime(deadline, began.time) <= 2 * SLACK, `${run} began after the deadline of ${id}`);
      }
    }
  },
};
