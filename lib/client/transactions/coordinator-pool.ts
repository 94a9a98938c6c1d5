import type { SenderLink } from '../../engine/sender-link.js';
import { TransactionController } from '../../engine/transaction-controller.js';
import type { WaitOptions } from '../../timing/waiting.js';
import type { PhysicalConnection } from '../connecting/physical-connection.js';
import { LinkError, UnsupportedError } from '../errors.js';
import { asSender, Attachment } from '../links/attachment.js';
import type { BrokerTraits } from '../links/link-plan.js';

const MAX_IDLE = 64;

export interface Coordinator {
  attachment: Attachment<SenderLink>;
  controller: TransactionController;
}

const pools = new WeakMap<PhysicalConnection, CoordinatorPool>();

/** Links to the coordinator. Each has its own session and one transaction at a time, which is all that Artemis allows. */
export class CoordinatorPool {
  private readonly idle: Coordinator[] = [];

  private constructor(private readonly physical: PhysicalConnection<BrokerTraits>) {}

  static of(physical: PhysicalConnection<BrokerTraits>): CoordinatorPool {
    if (!pools.has(physical)) pools.set(physical, new CoordinatorPool(physical));
    return pools.get(physical)!;
  }

  /** Throws UnsupportedError if the broker has no transactions. */
  async acquire(options: WaitOptions): Promise<Coordinator> {
    const { name, features } = this.physical.dialect;
    if (!features.transactions) throw new UnsupportedError(`${name} has no AMQP 1.0 transactions`);
    for (let coordinator = this.idle.pop(); coordinator; coordinator = this.idle.pop()) {
      if (coordinator.attachment.link.isActive) return coordinator;
    }
    try {
      return await this.attach(options);
    } catch (cause) {
      if (!(cause instanceof LinkError) || cause.condition !== 'amqp:not-implemented') throw cause;
      throw new UnsupportedError(`The broker has no AMQP 1.0 transactions: ${cause.message}`, { cause });
    }
  }

  release(coordinator: Coordinator): void {
    if (this.idle.length < MAX_IDLE) this.idle.push(coordinator);
    else void coordinator.attachment.close({ timeout: this.physical.settings.operationTimeout }, true);
  }

  private async attach(options: WaitOptions): Promise<Coordinator> {
    let controller!: TransactionController;
    const attachment = new Attachment(this.physical, {
      label: 'to the transaction coordinator',
      create: asSender,
      isolated: true,
      fields: TransactionController.attachFields(),
      adopt: (link) => (controller = new TransactionController(link)).handler,
    });
    await attachment.opened(options);
    return { attachment, controller };
  }
}
