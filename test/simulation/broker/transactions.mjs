const ROLLED_BACK = { condition: 'amqp:transaction:rollback' };

/** The open transactions of one connection. A piece of work has `commit(details)`, and may have `isPossible()`. */
export class Transactions {
  open = new Map();

  constructor(broker) {
    this.broker = broker;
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

  commit(id) {
    const transaction = String(id);
    const work = this.open.get(transaction);
    if (work.some(({ isPossible }) => isPossible?.() === false) || this.broker.refuses({ act: 'commit' })) {
      this.rollback(id);
      return ROLLED_BACK;
    }
    this.open.delete(transaction);
    this.broker.world.note('committed', { transaction });
    for (const { commit } of work) commit({ transaction });
    return undefined;
  }

  rollback(id) {
    this.open.delete(String(id));
    this.broker.world.note('rolled back', { transaction: String(id) });
  }
}
