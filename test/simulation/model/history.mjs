// The journal of a run, joined into links, deliveries and pieces of work. Nothing in model/ imports the product.

/** Stands for an event that never came. */
export const NEVER = { step: Infinity, time: Infinity };

export class History {
  #byKind = new Map();

  constructor(plan, journal) {
    this.plan = plan;
    for (const event of journal) {
      if (!this.#byKind.has(event.kind)) this.#byKind.set(event.kind, []);
      this.#byKind.get(event.kind).push(event);
    }
    this.links = this.all('attached').map((attached) => this.#linkOf(attached));
    const deliveries = this.all('delivered').map((delivered) => this.#deliveryOf(delivered));
    /** Those for handlers, and those for the subscriber to `observe`. */
    this.deliveries = deliveries.filter(({ pattern }) => pattern);
    this.observed = deliveries.filter(({ pattern }) => !pattern);
    /** The runs of handlers, and the jobs outside them. */
    this.works = this.all('began').map((began) => this.#workOf(began));
    this.runs = this.works.filter(({ pattern }) => pattern);
    for (const run of this.runs) for (const delivery of run.deliveries) delivery.runs.push(run);
    for (const called of this.all('accepting')) {
      const delivery = deliveries.find(({ name }) => name === called.delivery);
      const [work, run] = [called.work, called.run].map((name) => this.works.find((each) => each.name === name));
      delivery.accepts.push({ delivery, called, work, run, kept: this.first('kept', { what: work.began.job }) });
    }
    this.deadLetters = this.all('stored').filter(({ queue }) => queue.endsWith('.dlq'));
  }

  /** The events of a kind that have these fields. */
  all(kind, fields) {
    const events = this.#byKind.get(kind) ?? [];
    if (!fields) return events;
    const wanted = Object.entries(fields);
    return events.filter((event) => wanted.every(([name, value]) => event[name] === value));
  }

  first(kind, fields) {
    return this.all(kind, fields)[0] ?? NEVER;
  }

  has(kind, fields) {
    return this.all(kind, fields).length > 0;
  }

  message(id) {
    return this.plan.messages.find((message) => message.id === id);
  }

  pattern(name) {
    return this.plan.patterns.find((pattern) => pattern.name === name);
  }

  runsOf(id) {
    return this.runs.filter(({ began }) => began.ids.includes(id));
  }

  /** The time between two moments in which the event loop was free. */
  freeTime(from, to) {
    const blocks = this.all('blocked').filter(({ time, duration }) => time + duration > from && time < to);
    return to - from - blocks.reduce((sum, { duration }) => sum + duration, 0);
  }

  #linkOf(attached) {
    const { link: name, queue, connection } = attached;
    const ends = [this.first('detached', { link: name }), this.first('frozen', { connection })];
    // The broker knows of a detach that it has sent before the answer comes.
    ends.push(this.first('detaching', { link: name }));
    return { name, queue, attached, lost: earliest(ends) };
  }

  #deliveryOf(delivered) {
    const { delivery: name, id, entry } = delivered;
    const message = this.message(id);
    return {
      name,
      id,
      entry,
      message,
      delivered,
      pattern: this.pattern(message?.pattern),
      link: this.links.find((link) => link.name === delivered.link),
      settled: this.first('settled', { delivery: name }),
      /** On a log, one that is given back stays here and may be settled again. */
      byHand: this.all('settled by hand', { delivery: name }).at(-1) ?? NEVER,
      runs: [],
      /** The calls of `accept()` within a transaction. */
      accepts: [],
    };
  }

  #workOf(began) {
    const { work: name } = began;
    const pattern = this.pattern(began.pattern);
    const ended = this.first('ended', { work: name });
    const timeout = this.first('aborted', { work: name, reason: 'HandlerTimeoutError' });
    const transaction = began.transaction ?? pattern?.transaction;
    const outputs = this.all('planned', { work: name }).map(({ id, isLate, isOutside }) => {
      const answered = this.first('answered', { id });
      // A late emit belongs to the transaction only if that was still open and took it.
      const isJoined = transaction && !isOutside && (!isLate || (answered !== NEVER && !answered.error));
      return { id, isLate, isOutside, isJoined, answered, copies: this.all('stored', { id }) };
    });
    return {
      name,
      pattern,
      transaction,
      began,
      ended,
      outputs,
      joined: outputs.filter(({ isJoined }) => isJoined),
      result: ended.result,
      /** In the mode `database`. */
      committed: this.first('committed', { work: name }),
      deliveries: (began.deliveries ?? []).map((delivery) => this.deliveries.find((each) => each.name === delivery)),
      byHand: this.all('settled by hand', { work: name }),
      isDoomed: this.has('doomed', { work: name }),
      /** It was told that its time was up before it ended. */
      isOverdue: timeout.step < ended.step,
      /** When the transport may have stopped waiting for it. A signal fires only once, so it may not have been told. */
      timesOutAt: Math.min(timeout.time, began.time + (pattern?.timeout ?? Infinity)),
    };
  }
}

export const earliest = (events) => events.reduce((first, next) => (next.step < first.step ? next : first), NEVER);

export const mayHaveTimedOut = ({ timesOutAt, ended }) => timesOutAt !== Infinity && timesOutAt <= ended.time;

/** Whether the work ended by itself, and all that its transaction holds was in the broker or its row, before an event. */
export function hasSucceeded(work, { step } = NEVER) {
  if (work.transaction === 'database') return work.committed.step < step;
  const isStored = ({ copies }) => copies.some((copy) => copy.step < step);
  return work.result === 'ok' && work.ended.step < step && !work.isDoomed && work.joined.every(isStored);
}

/** Whether a run had a delivery given back, by hand or by what it threw. */
export function gaveBack({ result, byHand }, { name }) {
  const givesBack = ({ delivery, action }) => delivery === name && (action === 'release' || action === 'modify');
  return result === 'released' || byHand.some(givesBack);
}
