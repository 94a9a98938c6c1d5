const ROLLED_BACK = { condition: 'amqp:transaction:rollback' };

/** The open transactions of one connection. A piece of work has `commit(details)`, and may have `isPossible()` and `rollback()`. */
export class Transactions {
  open = new Map();
  /** Those of them whose coordinator is gone. */
  #orphans = new Set();
  /** On a broker that commits by session: the accepts that wait on each session that a transaction has taken. */
  #sessions = new Map();

  constructor(broker) {
    this.broker = broker;
  }

  /** The open transactions that the application could still end. */
  get unfinished() {
    return [...this.open.keys()].filter((transaction) => !this.#orphans.has(transaction));
  }

  /** What the manager on a coordinator link works on. */
  servedBy(link) {
    const isOrphaned = () => link.ending && this.broker.way.keepsOrphans;
    return {
      declare: () => this.declare(),
      commit: (id) => this.commit(id),
      rollback: (id) => void (isOrphaned() ? this.#orphans.add(String(id)) : this.rollback(id)),
    };
  }

  declare() {
    if (this.broker.refuses({ act: 'declare' })) return { condition: 'amqp:resource-limit-exceeded' };
    const transaction = this.broker.world.name('t');
    this.open.set(transaction, []);
    this.broker.world.note('declared', { transaction });
    return Buffer.from(transaction);
  }

  /** Returns whether the transaction exists. */
  add(id, work) {
    return this.open.get(String(id))?.push(work) !== undefined;
  }

  /**
   * On a broker that commits by session, the first transaction to touch a session takes it. Its end then decides on all
   * accepts of the session, whichever transaction they name. Returns the list of those.
   */
  takeSession(id, session) {
    if (this.#sessions.has(session)) return this.#sessions.get(session);
    const accepts = [];
    const free = () => this.#sessions.delete(session);
    const commit = (details) => free() && accepts.forEach((accept) => accept(details));
    if (this.add(id, { commit, rollback: free })) this.#sessions.set(session, accepts);
    return accepts;
  }

  commit(id) {
    const transaction = String(id);
    const work = this.open.get(transaction);
    if (work.some(({ isPossible }) => isPossible?.() === false) || this.broker.refuses({ act: 'commit' })) {
      this.rollback(id);
      return ROLLED_BACK;
    }
    this.open.delete(transaction);
    this.broker.world.note('committed', { transaction });
    // It is one step, but the journal has an order, in which outputs come before the accept that they justify.
    const inOrder = [...work.filter(({ isSend }) => isSend), ...work.filter(({ isSend }) => !isSend)];
    for (const { commit } of inOrder) commit({ transaction });
    return undefined;
  }

  rollback(id) {
    const work = this.open.get(String(id)) ?? [];
    this.open.delete(String(id));
    this.broker.world.note('rolled back', { transaction: String(id) });
    for (const { rollback } of work) rollback?.({ isOrphan: this.#orphans.has(String(id)) });
  }

  onConnectionEnd() {
    for (const transaction of this.#orphans) this.rollback(transaction);
  }
}
