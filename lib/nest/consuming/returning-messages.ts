import { createHash } from 'node:crypto';
import type { Delivery, SourcePlan } from '../../client/index.js';
import { idText } from '../../codec/message.js';
import { tryReading } from '../../codec/printable.js';
import { rawBodyOf } from '../../payload/raw-body.js';

const MAX_REMEMBERED = 10_000;
const MAX_IDENTITY_LENGTH = 128;

/** Its place in a log, which no other message has, not even a redrive of it. */
export function offsetOf(delivery: Delivery): bigint | undefined {
  return tryReading(() => {
    const { isLog } = delivery.receiver.sourcePlan as SourcePlan;
    return isLog ? BigInt(delivery.message.messageAnnotations?.['x-stream-offset'] as bigint) : undefined;
  });
}

/** Tells a message from others when it comes again. Those with neither an id nor an offset share one. */
export function identityOf(delivery: Delivery): string {
  const offset = offsetOf(delivery);
  const id = (offset === undefined ? '' : `${offset}@`) + idText(tryReading(() => delivery.readMessageId()));
  return id.length > MAX_IDENTITY_LENGTH ? createHash('sha256').update(id).digest('base64') : id;
}

/** An offset serves as one. */
export function hasId(delivery: Delivery): boolean {
  return (tryReading(() => delivery.readMessageId()) ?? offsetOf(delivery)) !== undefined;
}

/** Tells apart also the messages that share an id, as far as their properties differ, which no broker may change. */
export function fingerprintOf(delivery: Delivery): string {
  const { subject, correlationId, creationTime, groupId, groupSequence } = tryReading(() => delivery.message) ?? {};
  const properties = [identityOf(delivery), subject, idText(correlationId), creationTime, groupId, groupSequence];
  return createHash('sha256').update(JSON.stringify(properties)).digest('base64');
}

/** Like `identityOf`, but goes by the content of a message that has no id, if that is at hand. */
export function identityOrContentOf(delivery: Delivery): string {
  if (hasId(delivery) || !delivery.isCopyable) return identityOf(delivery);
  const body = tryReading(() => rawBodyOf(delivery.readEssentials())) ?? '';
  return createHash('sha256').update(fingerprintOf(delivery)).update(body).digest('base64');
}

/** How often the broker has counted a delivery of it as failed or lost. */
export function lostDeliveriesOf(delivery: Delivery): number {
  try {
    return delivery.readHeader().deliveryCount ?? 0;
  } catch {
    return 0;
  }
}

/** A note for each of the latest messages that were given back. */
export class ReturnNotes<Note> {
  private readonly notes = new Map<string, Note>();

  get(identity: string): Note | undefined {
    return this.notes.get(identity);
  }

  set(identity: string, note: Note): void {
    if (this.notes.size >= MAX_REMEMBERED) this.notes.clear();
    this.notes.set(identity, note);
  }

  delete(identity: string): void {
    this.notes.delete(identity);
  }
}

/** A streamed body is tried again by being delivered again. This counts those attempts, as not every broker does. */
export class StreamAttempts {
  private readonly made = new ReturnNotes<number>();
  /** Fixed at its arrival, since no attempt that fails later was one before it. */
  private readonly ofDelivery = new WeakMap<Delivery, number>();
  private hasBrokerCounted = false;

  onArrival(delivery: Delivery): void {
    const [counted, noted] = [lostDeliveriesOf(delivery), this.made.get(identityOf(delivery)) ?? 0];
    this.hasBrokerCounted ||= noted > 0 && counted >= noted;
    // Messages without an id share one note, which is good only for ending what would else go round for ever.
    this.ofDelivery.set(delivery, this.hasBrokerCounted && !hasId(delivery) ? counted : Math.max(counted, noted));
  }

  before(delivery: Delivery): number {
    return this.ofDelivery.get(delivery) ?? 0;
  }

  onRetry(delivery: Delivery): void {
    this.made.set(identityOf(delivery), this.before(delivery) + 1);
  }

  /** Another message with the same id starts from one again. */
  onLastAttempt(delivery: Delivery): void {
    this.made.delete(identityOf(delivery));
  }
}
