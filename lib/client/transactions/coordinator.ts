import type { AmqpError } from '../../codec/errors.js';
import { reasonOf } from '../../codec/printable.js';
import type { SenderLink } from '../../engine/sender-link.js';
import {
  TransactionController,
  type ControlledTransaction,
  type TransactionCallback,
} from '../../engine/transaction-controller.js';
import { bounded, deferred, type WaitOptions } from '../../timing/waiting.js';
import type { PhysicalConnection } from '../connecting/physical-connection.js';
import { asAmqpError, LinkError, UnsupportedError, waitingFor } from '../errors.js';
import { asSender, Attachment } from '../links/attachment.js';

/**
 * A link to the broker's coordinator. It has a session of its own and one transaction at a time, which any broker
 * allows. A wait that is cut short gives the link up.
 */
export class Coordinator {
  private constructor(
    private readonly attachment: Attachment<SenderLink>,
    private readonly controller: TransactionController,
  ) {}

  /** Throws UnsupportedError if the broker has no coordinator. */
  static async attach(physical: PhysicalConnection, options: WaitOptions): Promise<Coordinator> {
    let controller!: TransactionController;
    const attachment = new Attachment(physical, {
      label: 'to the transaction coordinator',
      create: asSender,
      isolated: true,
      fields: TransactionController.attachFields(),
      adopt: (link) => (controller = new TransactionController(link)).handler,
    });
    await attachment.opened(options).catch((cause: unknown) => {
      if (!(cause instanceof LinkError) || cause.condition !== 'amqp:not-implemented') throw cause;
      throw new UnsupportedError(`The broker has no AMQP 1.0 transactions: ${cause.message}`, { cause });
    });
    return new Coordinator(attachment, controller);
  }

  get isActive(): boolean {
    return this.attachment.link.isActive;
  }

  /** Resolves, with the reason, when the link has ended. */
  get ended(): Promise<AmqpError> {
    return this.attachment.ended;
  }

  /** Resolves with the broker's answer, which may be a refusal. Throws if none comes. */
  declare(options: WaitOptions): Promise<ControlledTransaction> {
    return this.ask('declare a transaction', options, (done) => this.controller.declare(done));
  }

  /** `prepare` runs directly before the commit is written, and turns it into a rollback by returning false. */
  commit(declared: ControlledTransaction, prepare: () => boolean, options: WaitOptions): Promise<unknown> {
    return this.ask('answer a commit', options, (done) => this.controller.commitAfter(prepare, declared, done));
  }

  rollback(declared: ControlledTransaction, options: WaitOptions): Promise<unknown> {
    return this.ask('answer a rollback', options, (done) => this.controller.discharge(declared, 'rollback', done));
  }

  /** Its transaction can no longer commit. ActiveMQ and Artemis roll it back only when the connection ends. */
  abandon(error: AmqpError): void {
    this.attachment.abandon(error);
  }

  close(options: WaitOptions): void {
    void this.attachment.close(options, true);
  }

  private async ask(
    what: string,
    options: WaitOptions,
    send: (done: TransactionCallback) => void,
  ): Promise<ControlledTransaction> {
    const answer = deferred<ControlledTransaction>();
    send(answer.resolve);
    try {
      return await bounded(answer.promise, options, waitingFor(`the coordinator to ${what}`));
    } catch (error) {
      this.abandon(asAmqpError(error, reasonOf));
      throw error;
    }
  }
}
