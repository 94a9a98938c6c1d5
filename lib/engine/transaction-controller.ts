import { Described } from '../codec/described.js';
import type { ErrorCondition } from '../codec/errors.js';
import { encodeMessage } from '../codec/message-writer.js';
import type { DeliveryState } from '../frames/performatives.js';
import type { OutgoingDelivery } from './deliveries.js';
import type { Ending, EndpointHandler } from './endpoint.js';
import { IllegalStateError } from './errors.js';
import type { AttachFields } from './link-endpoint.js';
import { runAll } from './run-all.js';
import type { SenderLink } from './sender-link.js';

export const DECLARE = { code: 0x31n, name: 'amqp:declare:list' };
export const DISCHARGE = { code: 0x32n, name: 'amqp:discharge:list' };
export const LOCAL_TRANSACTIONS = 'amqp:local-transactions';

/** A transaction, as its controller sees it. */
export interface ControlledTransaction {
  /** `in-doubt` means that the link ended after the discharge was sent and before it was answered. */
  state: 'declaring' | 'active' | 'discharging' | 'committed' | 'rolled-back' | 'failed' | 'in-doubt';
  id?: Buffer;
  /** Why it failed or is in doubt, if the peer said. */
  error?: ErrorCondition;
}

/** Called once, when a declare or a discharge has had its result. */
export type TransactionCallback = (transaction: ControlledTransaction) => void;

interface Command {
  transaction: ControlledTransaction;
  /** The state that success leads to. */
  goal: 'active' | 'committed' | 'rolled-back';
  done: TransactionCallback;
  prepare?: () => boolean;
}

function bodyOf({ goal, transaction }: Command): Described {
  if (goal === 'active') return new Described(DECLARE.code, []);
  return new Described(DISCHARGE.code, [transaction.id, goal === 'rolled-back']);
}

/** Declares and discharges transactions over a link to a coordinator. Commands wait for credit, in order. */
export class TransactionController {
  handler: EndpointHandler = {};
  private readonly waiting: Command[] = [];
  private readonly sent = new Set<Command>();
  private readonly active = new Set<ControlledTransaction>();

  /** Takes over the events of a link. Attach it with `attachFields`. */
  constructor(readonly link: SenderLink) {
    link.handler = {
      onOpen: () => this.handler.onOpen?.(),
      onSendable: () => this.sendWaiting(),
      onUpdate: (delivery) => this.onUpdate(delivery),
      onClose: (ending) => this.onClose(ending),
    };
  }

  /** The transactions that are declared and not yet discharged. */
  get transactions(): ControlledTransaction[] {
    return [...this.active];
  }

  /** What the coordinator says it can do. */
  get capabilities(): readonly string[] {
    return this.link.remote?.target?.capabilities ?? [];
  }

  /** Whether a command would go out at once. */
  get hasCapacity(): boolean {
    return this.waiting.length === 0 && this.link.isSendable;
  }

  /** What to attach a controller's link with. */
  static attachFields(capabilities: readonly string[] = [LOCAL_TRANSACTIONS]): AttachFields {
    return {
      sndSettleMode: 'unsettled',
      source: { outcomes: ['amqp:accepted:list', 'amqp:rejected:list'] },
      target: { kind: 'coordinator', capabilities: [...capabilities] },
    };
  }

  /** Asks for a new transaction. `done` gets it once it is active, or has failed. */
  declare(done: TransactionCallback): ControlledTransaction {
    const transaction: ControlledTransaction = { state: 'declaring' };
    this.enqueue({ transaction, goal: 'active', done });
    return transaction;
  }

  /**
   * Ends a transaction, and tells `done` how. Throws IllegalStateError unless it is an active one of this controller.
   */
  discharge(transaction: ControlledTransaction, action: 'commit' | 'rollback', done: TransactionCallback): void {
    this.beginDischarge({ transaction, goal: action === 'commit' ? 'committed' : 'rolled-back', done });
  }

  /**
   * @internal Calls `prepare` at the moment that the commit can go out, so that what it writes directly precedes the
   * commit. If it returns false, the transaction is rolled back instead.
   */
  commitAfter(prepare: () => boolean, transaction: ControlledTransaction, done: TransactionCallback): void {
    this.beginDischarge({ transaction, goal: 'committed', done, prepare });
  }

  private beginDischarge(command: Command): void {
    const { transaction } = command;
    if (transaction.state !== 'active' || !this.active.has(transaction)) {
      throw new IllegalStateError(
        `Only an active transaction of this controller can be discharged: ${transaction.state}`,
      );
    }
    transaction.state = 'discharging';
    this.enqueue(command);
  }

  private enqueue(command: Command): void {
    if (this.link.localState === 'closed') return this.complete(command, 'failed', this.link.ending?.error);
    this.waiting.push(command);
    this.sendWaiting();
  }

  private sendWaiting(): void {
    while (this.waiting.length > 0 && this.link.isSendable) {
      const command = this.waiting.shift()!;
      if (command.prepare && !command.prepare()) command.goal = 'rolled-back';
      this.sent.add(command);
      // The accepts that a commit depends on must be on the wire before it.
      this.link.session.connection.output.flushDeferred();
      this.link.sendAdmitted(encodeMessage({ body: bodyOf(command) })).context = command;
    }
  }

  private onUpdate(delivery: OutgoingDelivery): void {
    const state: DeliveryState | undefined = delivery.remoteState;
    if (!delivery.remotelySettled && (!state || state.kind === 'received')) return;
    delivery.update();
    const command = delivery.context as Command;
    if (!this.sent.delete(command)) return;
    if (command.goal === 'active' && state?.kind === 'declared') {
      command.transaction.id = Buffer.from(state.txnId);
      this.complete(command, 'active');
    } else if (command.goal !== 'active' && state?.kind === 'accepted') {
      this.complete(command, command.goal);
    } else if (state?.kind === 'rejected') {
      this.complete(command, 'failed', state.error);
    } else {
      this.complete(command, command.goal === 'committed' ? 'in-doubt' : 'failed');
    }
  }

  private onClose(ending: Ending): void {
    // A coordinator that cannot reject a discharge reports its failure by detaching with a transaction error.
    // The end of a session or a connection may be about another transaction.
    const isVerdict =
      ending.by === 'peer' &&
      ending.scope === 'link' &&
      ending.error?.condition.startsWith('amqp:transaction:') === true;
    const completions = [...this.sent, ...this.waiting.splice(0)].map((command) => {
      const isInDoubt = this.sent.has(command) && command.goal === 'committed' && !isVerdict;
      return () => this.complete(command, isInDoubt ? 'in-doubt' : 'failed', ending.error);
    });
    this.sent.clear();
    runAll([...completions, () => this.failActive(ending.error), () => this.handler.onClose?.(ending)]);
  }

  private failActive(error: ErrorCondition | undefined): void {
    for (const transaction of this.active) Object.assign(transaction, { state: 'failed', error });
    this.active.clear();
  }

  private complete(
    { transaction, done }: Command,
    state: ControlledTransaction['state'],
    error?: ErrorCondition,
  ): void {
    Object.assign(transaction, { state, error });
    if (state === 'active') this.active.add(transaction);
    else this.active.delete(transaction);
    done(transaction);
  }
}
