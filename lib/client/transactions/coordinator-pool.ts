import type { ControlledTransaction } from '../../engine/transaction-controller.js';
import { now, startTimer, stopTimer, type Timer } from '../../timing/clock.js';
import { bounded, ignore, type WaitOptions } from '../../timing/waiting.js';
import type { PhysicalConnection } from '../connecting/physical-connection.js';
import { explain, TransactionError, UnsupportedError, waitingFor } from '../errors.js';
import type { BrokerTraits } from '../links/link-plan.js';
import { SessionPool } from '../links/session-pool.js';
import { Coordinator } from './coordinator.js';

const MAX_IDLE = 128;
/** How long a transaction that was declared ahead waits for a user. A broker may count its timeout from the declare. */
const SPARE_LIFETIME = 1000;
/** How many transactions must have followed closely on another before one is declared ahead. */
const BUSY_STREAK = 3;

/** An active transaction, and the coordinator that discharges it. */
export interface Declared {
  coordinator: Coordinator;
  transaction: ControlledTransaction;
}

/** A transaction that was declared ahead. */
interface Spare {
  declared: Promise<Declared>;
  expiry: Timer;
}

const pools = new WeakMap<PhysicalConnection, CoordinatorPool>();

/** Declares the transactions of one connection: on coordinators that it reuses, and ahead of time while it is busy. */
export class CoordinatorPool {
  private readonly idle: Coordinator[] = [];
  /** Oldest first. */
  private readonly spares: Spare[] = [];
  private lastEnd = -Infinity;
  private streak = 0;

  private constructor(private readonly physical: PhysicalConnection<BrokerTraits>) {}

  static of(physical: PhysicalConnection<BrokerTraits>): CoordinatorPool {
    if (!pools.has(physical)) pools.set(physical, new CoordinatorPool(physical));
    return pools.get(physical)!;
  }

  /** Throws UnsupportedError if the broker has no transactions, and TransactionError if it refuses this one. */
  async begin(timeLeft: () => WaitOptions): Promise<Declared> {
    this.streak = now() - this.lastEnd < SPARE_LIFETIME ? this.streak + 1 : 0;
    const spare = this.spares.shift();
    return (spare && (await this.use(spare, timeLeft()))) ?? this.declare(timeLeft);
  }

  /** Called as a discharge leaves, so that the next declare shares its round trip. */
  onDischarge(): void {
    this.lastEnd = now();
    if (this.streak < BUSY_STREAK) return;
    // It takes another coordinator, since Qpid gives each of them credit for one command at a time.
    if (this.idle.length === 0 && !SessionPool.of(this.physical).hasChannelsToSpare) return;
    const expire = (): void => this.discard(this.spares.splice(this.spares.indexOf(spare), 1)[0]);
    const spare = { declared: this.declare(() => this.wait), expiry: startTimer(SPARE_LIFETIME, expire).unref() };
    spare.declared.catch(ignore);
    this.spares.push(spare);
  }

  /** Throws UnsupportedError if the broker has no transactions, and the connection's error if that has ended. */
  async acquire(options: WaitOptions): Promise<Coordinator> {
    if (this.physical.error) throw this.physical.error;
    const { name, features } = this.physical.dialect;
    if (!features.transactions) throw new UnsupportedError(`${name} has no AMQP 1.0 transactions`);
    for (let coordinator = this.idle.pop(); coordinator; coordinator = this.idle.pop()) {
      if (coordinator.isActive) return coordinator;
    }
    return Coordinator.attach(this.physical, options);
  }

  release(coordinator: Coordinator): void {
    if (this.idle.length < MAX_IDLE) this.idle.push(coordinator);
    else coordinator.close(this.wait);
  }

  private get wait(): WaitOptions {
    return { timeout: this.physical.settings.operationTimeout };
  }

  private async declare(timeLeft: () => WaitOptions): Promise<Declared> {
    const coordinator = await this.acquire(timeLeft());
    const transaction = await coordinator.declare(timeLeft());
    if (transaction.state === 'active') return { coordinator, transaction };
    const cause = this.physical.error;
    const message = `The broker did not begin a transaction: ${cause?.message ?? explain(transaction.error)}`;
    const error = new TransactionError(message, { ...transaction.error, cause });
    coordinator.abandon(error);
    throw error;
  }

  /** Gives nothing if the spare has failed, which is not its user's failure. */
  private async use(spare: Spare, options: WaitOptions): Promise<Declared | undefined> {
    stopTimer(spare.expiry);
    try {
      const what = waitingFor('the coordinator to declare a transaction');
      const declared = await bounded(spare.declared.catch(ignore), options, what);
      if (declared?.transaction.state === 'active') return declared;
    } catch (error) {
      this.discard(spare);
      throw error;
    }
    if (!this.physical.error) return undefined;
    const cause = this.physical.error;
    throw new TransactionError(`The broker did not begin a transaction: ${cause.message}`, { cause });
  }

  private discard({ declared }: Spare): void {
    declared
      .then(async ({ coordinator, transaction }) => {
        if (transaction.state !== 'active') return;
        await coordinator.rollback(transaction, this.wait);
        this.release(coordinator);
      })
      .catch(ignore);
  }
}
