import { randomUUID } from 'node:crypto';
import { fits } from '../../codec/typing.js';
import { ignore } from '../../timing/waiting.js';
import { deadLetterQueueOf, isDeadLetterQueue, type QueueAddress } from '../address.js';
import { LinkError } from '../errors.js';
import { withDefaults } from '../options/option-rules.js';
import type { DialectContext } from './dialect.js';
import { isUnauthorized, queuePath, type QueueInfo, type RabbitMqManagement } from './rabbitmq-management.js';
import { SharedWork } from './shared-work.js';

/** The type that a missing queue gets. Only a stream has offsets. */
export function queueTypeOf({ type, offset, arguments: own }: QueueAddress): string {
  const asArgument = own?.['x-queue-type'];
  if (typeof asArgument === 'string') return asArgument;
  return type ?? (offset === undefined ? 'quorum' : 'stream');
}

/** A whole number beyond 32 bits, such as 30 days or 5 GB, would be written as a double, which RabbitMQ refuses. */
function asArgumentValue(value: unknown): unknown {
  return Number.isSafeInteger(value) && !fits('int', value) ? BigInt(value as number) : value;
}

/** Looks up and declares the queues of one connection. */
export class RabbitMqQueues {
  private readonly lookups = new SharedWork<QueueInfo | 'missing' | 'hidden'>();
  private readonly declarations = new SharedWork<QueueInfo>();

  constructor(
    private readonly context: DialectContext,
    private readonly management: RabbitMqManagement,
    private readonly onMissing: (queue: string) => void,
  ) {}

  /** Whether an alarm holds up every look and declaration. */
  get isBlocked(): boolean {
    return this.management.isBlocked;
  }

  /** From 4.2.6 looking needs a permission on the queue, which sending to it does not. Without one it is `hidden`. */
  lookUp(queue: string): Promise<QueueInfo | 'missing' | 'hidden'> {
    return this.lookups.run(queue, async () => {
      try {
        return (await this.management.findQueue(queue)) ?? 'missing';
      } catch (error) {
        if (isUnauthorized(error)) return 'hidden';
        throw error;
      }
    });
  }

  /** Looks the queue up on every attach, as it may have been deleted since the last. */
  async ensure(
    address: QueueAddress,
    mayDeclare = this.context.declare,
    ifMissing = ignore,
  ): Promise<QueueInfo | undefined> {
    const { queue, bindings = [] } = address;
    let found = await this.lookUp(queue);
    if (found === 'missing') ifMissing();
    if (!mayDeclare) return typeof found === 'string' ? undefined : found;
    if (found === 'missing') {
      this.onMissing(queue);
      found = await this.declarations.run(queue, () => this.declareQueue(address));
    }
    await Promise.all(
      bindings.map(async ({ exchange, key = '', type = 'topic' }) => {
        await this.management.declareExchange(exchange, type);
        await this.management.bind({ source: exchange, destination_queue: queue, binding_key: key });
      }),
    );
    return found === 'hidden' ? undefined : found;
  }

  /** Whether the queue is known to exist now. An attach can tell where a request is held up or refused. */
  async exists(queue: string, role: 'sender' | 'receiver'): Promise<boolean> {
    const found = this.isBlocked ? 'hidden' : await this.lookUp(queue);
    if (found !== 'hidden') return found !== 'missing';
    const node = { address: queuePath(queue) };
    try {
      await this.context.probe(role, role === 'sender' ? { source: {}, target: node } : { source: node, target: {} });
      return true;
    } catch (error) {
      if (error instanceof LinkError) return false;
      throw error;
    }
  }

  private async declareQueue(address: QueueAddress): Promise<QueueInfo> {
    const { queue, arguments: own } = address;
    const type = queueTypeOf(address);
    const defaults: Record<string, unknown> = { 'x-queue-type': type };
    const isQuorum = type === 'quorum';
    if (isDeadLetterQueue(queue)) {
      // Otherwise looking at a dead letter twenty times would drop it.
      if (isQuorum) defaults['x-delivery-limit'] = -1;
    } else if (type !== 'stream' && own?.['x-dead-letter-exchange'] === undefined) {
      await this.ensure({ queue: deadLetterQueueOf(queue) });
      defaults['x-dead-letter-exchange'] = '';
      defaults['x-dead-letter-routing-key'] = deadLetterQueueOf(queue);
      // At-least-once dead-lettering needs this overflow mode, which also never drops the oldest message.
      defaults['x-overflow'] = 'reject-publish';
      if (isQuorum) defaults['x-dead-letter-strategy'] = 'at-least-once';
    }
    const entries = Object.entries(withDefaults(own, defaults))
      .filter(([, value]) => value !== null)
      .map(([name, value]) => [name, asArgumentValue(value)] as const);
    return this.management.declareQueue(queue, { durable: true, arguments: Object.fromEntries(entries) });
  }

  async declareTemporary(purpose: string): Promise<string> {
    const name = `nestjs-amqp10.${purpose}.${randomUUID()}`;
    await this.management.declareQueue(name, {
      durable: false,
      exclusive: true,
      auto_delete: true,
      arguments: { 'x-queue-type': 'classic' },
    });
    return name;
  }

  /** One that has never had a consumer is not deleted by the broker, and fills up for as long as the connection lasts. */
  discardTemporary(name: string): void {
    this.management.deleteQueue(name).catch(ignore);
  }
}
