import { Described } from '../codec/described.js';
import { DecodeError, type ErrorCondition } from '../codec/errors.js';
import { decodeMessage } from '../codec/message-reader.js';
import { ACCEPTED, type DeliveryState } from '../frames/performatives.js';
import type { IncomingDelivery } from './deliveries.js';
import type { ReceiverLink } from './receiver-link.js';
import { runAll } from './run-all.js';
import { DECLARE, DISCHARGE, LOCAL_TRANSACTIONS } from './transaction-controller.js';

const CREDIT = 64;

/** The store whose work a {@link TransactionManager} coordinates. A method returns an error to refuse. */
export interface TransactionalResource {
  /** Starts a transaction and returns its id, of at most 32 bytes. */
  declare(): Buffer | ErrorCondition;
  commit(id: Buffer): ErrorCondition | undefined;
  rollback(id: Buffer): void;
}

/** Serves a controller's link. What is still active when the link ends is rolled back. */
export class TransactionManager {
  private readonly active = new Map<string, Buffer>();

  /** Takes over and attaches the link from a session's `onCoordinator`. */
  constructor(
    readonly link: ReceiverLink,
    private readonly resource: TransactionalResource,
    capabilities: readonly string[] = [LOCAL_TRANSACTIONS],
  ) {
    link.handler = {
      onDelivery: (delivery) => {
        delivery.update(this.execute(delivery));
        if (link.credit <= CREDIT / 2) link.setCredit(CREDIT);
      },
      onClose: () => {
        const ids = this.transactions;
        this.active.clear();
        runAll(ids.map((id) => () => resource.rollback(id)));
      },
    };
    const target = { kind: 'coordinator' as const, capabilities: [...capabilities] };
    link.attach({ source: link.remote?.source, target, maxMessageSize: 4096n });
    link.setCredit(CREDIT);
  }

  /** The ids of the transactions that are declared and not yet discharged. */
  get transactions(): Buffer[] {
    return [...this.active.values()];
  }

  private execute(delivery: IncomingDelivery): DeliveryState {
    const body = bodyOf(delivery);
    if (body instanceof Described && Array.isArray(body.value)) {
      const [first, second] = body.value as unknown[];
      const is = ({ code, name }: typeof DECLARE): boolean => body.descriptor === code || body.descriptor === name;
      if (is(DECLARE)) return first ? refusal('amqp:not-implemented', 'Only local transactions exist') : this.declare();
      if (is(DISCHARGE) && Buffer.isBuffer(first)) return this.discharge(first, second === true);
    }
    return refusal('amqp:decode-error', 'A coordinator takes only declare and discharge');
  }

  private declare(): DeliveryState {
    const result = this.resource.declare();
    if (!Buffer.isBuffer(result)) return { kind: 'rejected', error: result };
    this.active.set(result.toString('hex'), result);
    return { kind: 'declared', txnId: result };
  }

  private discharge(id: Buffer, fail: boolean): DeliveryState {
    if (!this.active.delete(id.toString('hex'))) return refusal('amqp:transaction:unknown-id', 'No such transaction');
    const error = fail ? void this.resource.rollback(id) : this.resource.commit(id);
    return error ? { kind: 'rejected', error } : ACCEPTED;
  }
}

function refusal(condition: string, description: string): DeliveryState {
  return { kind: 'rejected', error: { condition, description } };
}

function bodyOf(delivery: IncomingDelivery): unknown {
  try {
    return decodeMessage(delivery.read()).body;
  } catch (error) {
    if (error instanceof DecodeError) return undefined;
    throw error;
  }
}
