import type { SenderLink } from '../engine/sender-link.js';
import { TransactionController } from '../engine/transaction-controller.js';
import { asSender, Attachment } from './attachment.js';
import type { WaitOptions } from './waiting.js';
import type { Wire } from './wire.js';

const MAX_IDLE = 64;

export interface Coordinator {
  attachment: Attachment<SenderLink>;
  controller: TransactionController;
}

/** Links to the coordinator. Each has its own session and one transaction at a time, which is all that Artemis allows. */
export class CoordinatorPool {
  private readonly idle: Coordinator[] = [];

  constructor(private readonly wire: Wire) {}

  async acquire(options: WaitOptions): Promise<Coordinator> {
    for (let coordinator = this.idle.pop(); coordinator; coordinator = this.idle.pop()) {
      if (coordinator.attachment.link.isActive) return coordinator;
    }
    let controller!: TransactionController;
    const attachment = new Attachment(this.wire, {
      label: 'to the transaction coordinator',
      create: asSender,
      isolated: true,
      fields: TransactionController.attachFields(),
      adopt: (link) => (controller = new TransactionController(link)).handler,
    });
    await attachment.opened(options);
    return { attachment, controller };
  }

  release(coordinator: Coordinator): void {
    if (this.idle.length < MAX_IDLE) this.idle.push(coordinator);
    else void coordinator.attachment.close({ timeout: this.wire.settings.operationTimeout }, true);
  }
}
