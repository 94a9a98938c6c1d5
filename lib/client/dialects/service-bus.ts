import { randomUUID } from 'node:crypto';
import { amqp } from '../../codec/amqp-values.js';
import type { Message } from '../../codec/message.js';
import { quoted, reasonOf } from '../../codec/printable.js';
import { mergeEntries } from '../../codec/typing.js';
import { Uuid } from '../../codec/uuid.js';
import type { Outcome } from '../../frames/performatives.js';
import { hasWildcards } from '../address-wildcards.js';
import { isQueue, isTopic, type NodeAddress, type QueueAddress, type TopicAddress } from '../address.js';
import { DeliveryLostError, UnsupportedError } from '../errors.js';
import type { LinkPlan } from '../links/link-plan.js';
import type { Delivery } from '../receiving/delivery.js';
import type { SourcePlan } from '../receiving/receiving-dialect.js';
import type { ScheduledMessage } from '../sending/sending-dialect.js';
import { annotated, Dialect, type DialectContext } from './dialect.js';
import { keepRenewed } from './renewal.js';
import { ServiceBusClaims, statusOf, type TokenLease } from './service-bus-claims.js';

const ORIGINAL_ID_PROPERTY = 'original-message-id';
const DEFAULT_LOCK_DURATION = 60_000;
const DEFAULT_MAX_DELIVERY_COUNT = 10;
/** The locks of a prefetch fall due together, and would run out while they took turns. */
const RENEWAL_WINDOW = 32;
const LOCK_LOST = 'com.microsoft:message-lock-lost';
/** A subscription, a node such as `$DeadLetterQueue`, a whole URL, or a slash at an end, which is dropped. */
const PATH_SYNTAX = /\/subscriptions\/|(^|\/)\$|:\/\/|^\/|\/$/i;
/** A delivery tag is the lock token as .NET lays out a GUID: its first three groups are little-endian. */
const GUID_BYTE_ORDER = [3, 2, 1, 0, 5, 4, 7, 6, 8, 9, 10, 11, 12, 13, 14, 15];

/** Azure Service Bus. Entities are not declared: AMQP cannot create them there. */
export class ServiceBusDialect extends Dialect {
  override readonly name = 'service-bus';
  private readonly claims: ServiceBusClaims;

  constructor(context: DialectContext) {
    super(context);
    Object.assign(this.features, {
      anonymousRelay: false,
      selectors: false,
      scheduling: true,
      batches: true,
      confirmsEnlistment: true,
      undeliverableHere: false,
    });
    this.claims = new ServiceBusClaims(context);
  }

  /** A subscription and a dead-letter queue lie in their topic or queue. Names are compared without regard to case. */
  transactionEntityOf(address: string): string {
    return address.toLowerCase().replace(/\/(subscriptions\/|\$).*/s, '');
  }

  override temporarySource(): Promise<SourcePlan> {
    const { replyQueue } = this.context;
    if (replyQueue) return this.rawSource(replyQueue);
    return Promise.reject(
      new UnsupportedError(
        'Service Bus has no temporary queues. For send(), set replyQueue to a queue that only this process reads',
      ),
    );
  }

  override translateOutcome(outcome: Outcome): Outcome {
    // Undeliverable-here would defer the message, where nothing but its sequence number finds it again.
    if (outcome.kind === 'modified' && outcome.undeliverableHere) return deadLetter('undeliverable-here');
    if (outcome.kind === 'rejected')
      return deadLetter(outcome.error?.condition, outcome.error?.description, outcome.error?.info);
    return outcome;
  }

  /** Duplicate detection would drop a copy that has the id of its original, so that id travels in a property. */
  override prepareCopy(copy: Message): Message {
    if (copy.messageId === undefined) return copy;
    const applicationProperties = mergeEntries(copy.applicationProperties, { [ORIGINAL_ID_PROPERTY]: copy.messageId });
    return { ...copy, messageId: randomUUID(), applicationProperties };
  }

  override schedule(message: Message, _address: NodeAddress, time: Date): Promise<ScheduledMessage> {
    return Promise.resolve(annotated(message, { 'x-opt-scheduled-enqueue-time': time }));
  }

  /** Its names cannot hold an escape, so one that would be read as a path into another entity is refused. */
  protected override checkAddress(address: NodeAddress): void {
    super.checkAddress(address);
    let isPath = false;
    if (isQueue(address)) isPath = address.literal ? PATH_SYNTAX.test(address.queue) : address.queue.startsWith('$');
    if (isTopic(address)) isPath = PATH_SYNTAX.test(address.topic) || /[/$]/.test(address.subscription ?? '');
    if (isPath)
      this.refuse('a name that it reads as a path', address, 'Map it to another name with the option addresses.');
  }

  protected override async queueSource({ queue }: QueueAddress): Promise<SourcePlan> {
    return { ...(await this.rawSource(queue)), inlet: { queue } };
  }

  protected override queueTarget({ queue }: QueueAddress): Promise<LinkPlan> {
    return this.rawTarget(queue);
  }

  protected override topicSource(address: TopicAddress): Promise<SourcePlan> {
    if (hasWildcards(address.topic)) this.refuse('topic wildcards', address);
    if (address.subscription === undefined) this.refuse('subscriptions without a name', address);
    return this.rawSource(`${address.topic}/Subscriptions/${address.subscription}`);
  }

  protected override topicTarget({ topic }: TopicAddress): Promise<LinkPlan> {
    return this.rawTarget(topic);
  }

  protected override async rawSource(entity: string): Promise<SourcePlan> {
    const lease = this.claims.lease();
    await lease.ensure(entity);
    return {
      fields: { source: { address: entity }, rcvSettleMode: 'second' },
      keepsRejected: 'all',
      // A dead-letter queue gives nothing up.
      deliveryLimit: /\/\$DeadLetterQueue$/i.test(entity) ? undefined : DEFAULT_MAX_DELIVERY_COUNT,
      originalIdProperty: ORIGINAL_ID_PROPERTY,
      deadLetters: { address: `${entity}/$DeadLetterQueue` },
      hold: (delivery) => this.keepLocked(entity, delivery, lease),
      onEnded: lease.end,
      discard: lease.end,
    };
  }

  protected override async rawTarget(entity: string): Promise<LinkPlan> {
    const lease = this.claims.lease();
    await lease.ensure(entity);
    return { fields: { target: { address: entity } }, onEnded: lease.end, discard: lease.end };
  }

  /** A lock runs from the moment of delivery, so also while the message waits in the prefetch. */
  private keepLocked(entity: string, delivery: Delivery, lease: TokenLease): () => void {
    return keepRenewed({
      expiresAt: lockedUntil(delivery) ?? Date.now() + DEFAULT_LOCK_DURATION,
      renew: () => this.renewLock(entity, delivery, lease),
      onFailure: (cause) => {
        const { condition } = cause;
        const problem = `The lock on a message of ${quoted(entity)} was not renewed: ${reasonOf(cause)}`;
        const error = new DeliveryLostError(problem, { cause, condition });
        if (condition === LOCK_LOST) delivery.revoke(error);
        else this.context.report(error);
        return condition !== LOCK_LOST;
      },
    });
  }

  private async renewLock(entity: string, { tag, incoming }: Delivery, lease: TokenLease): Promise<number | undefined> {
    const address = `${entity}/$management`;
    await lease.ensure(address);
    const token = new Uuid(Buffer.from(GUID_BYTE_ORDER.map((index) => tag[index])));
    const applicationProperties = { operation: 'com.microsoft:renew-lock', 'associated-link-name': incoming.link.name };
    const reply = await this.context.request(
      { address, window: RENEWAL_WINDOW },
      { applicationProperties, body: { 'lock-tokens': amqp.array('uuid', [token]) } },
    );
    const { ok, text, condition } = statusOf(reply);
    if (!ok) throw new DeliveryLostError(text, { condition });
    return (reply.body as Map<string, Date[] | undefined>).get('expirations')?.[0].getTime();
  }
}

function deadLetter(reason?: string, description?: string, info?: Record<string, unknown>): Outcome {
  const details = { ...info, DeadLetterReason: reason, DeadLetterErrorDescription: description };
  return { kind: 'rejected', error: { condition: 'com.microsoft:dead-letter', info: details } };
}

function lockedUntil(delivery: Delivery): number | undefined {
  try {
    return (delivery.message.messageAnnotations?.['x-opt-locked-until'] as Date | undefined)?.getTime();
  } catch {
    return undefined;
  }
}
