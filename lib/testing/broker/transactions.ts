import type { ErrorCondition } from '../../codec/errors.js';
import type { TransactionalResource } from '../../engine/transaction-manager.js';

/** One send or settlement that waits for its transaction. */
export interface Work {
  /** Whether it can still take effect. */
  isPossible(): boolean;
  commit(): void;
  rollback(): void;
}

export const UNKNOWN_TRANSACTION: ErrorCondition = {
  condition: 'amqp:transaction:unknown-id',
  description: 'No such transaction',
};

/** The open transactions of one connection. Their work may be on any of its sessions. */
export class Transactions implements TransactionalResource {
  private readonly open = new Map<string, Work[]>();
  private count = 0;

  declare(): Buffer {
    const id = `txn-${++this.count}`;
    this.open.set(id, []);
    return Buffer.from(id);
  }

  /** Returns whether the transaction exists. */
  add(id: Buffer, work: Work): boolean {
    return this.open.get(id.toString())?.push(work) !== undefined;
  }

  commit(id: Buffer): ErrorCondition | undefined {
    if (!this.open.get(id.toString())?.every((work) => work.isPossible())) {
      this.rollback(id);
      return {
        condition: 'amqp:transaction:rollback',
        description: 'A queue or a delivery of the transaction is gone',
      };
    }
    for (const work of this.take(id)) work.commit();
    return undefined;
  }

  rollback(id: Buffer): void {
    for (const work of this.take(id)) work.rollback();
  }

  private take(id: Buffer): Work[] {
    const work = this.open.get(id.toString()) ?? [];
    this.open.delete(id.toString());
    return work;
  }
}
