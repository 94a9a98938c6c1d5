import type { Message } from '../../codec/message.js';
import { startTimer } from '../../timing/clock.js';
import { UnsupportedError } from '../errors.js';
import type { ScheduledMessage } from '../sending/sending-dialect.js';
import { annotated } from './dialect.js';
import { segment, type RabbitMqManagement } from './rabbitmq-management.js';

// Messages wait in this topology across releases: its names, unit and annotations are part of the wire format.
const PREFIX = 'nestjs-amqp10.delay';
const DONE = `${PREFIX}.done`;
const DEAD_LETTERS = `${PREFIX}.dlq`;
const SINK = `${PREFIX}.sink`;
const UNIT = 100;
const LEVELS = 28;
/** An exit goes with its queue or exchange, which anybody may delete and make anew. So it is trusted only this long. */
const EXIT_LIFETIME = 1000;
/** A level may be deleted too, or expire by a policy, and messages then pass it without waiting. */
const LEVEL_LIFETIME = 10_000;
const LEVEL_MARK = /^x-delay-\d+$/;

const nameOf = (level: number): string => (level < 0 ? DONE : `${PREFIX}.${level}`);

/** Where a delayed message ends up: in a queue, or on an exchange with a routing key. */
export type Destination = ({ queue: string } | { exchange: string; key: string; subscription?: string }) & {
  declare(): Promise<unknown>;
};

/**
 * Delays built from TTL and dead-lettering. Level n is a queue in which everything waits 100 ms * 2^n, so nothing is
 * held up by a longer wait ahead of it. A message passes through the levels of the one-bits of its delay.
 */
export class RabbitMqDelays {
  private readonly declared = new Map<string, Promise<void>>();

  constructor(private readonly management: RabbitMqManagement) {}

  async schedule(message: Message, destination: Destination, time: Date): Promise<ScheduledMessage> {
    if (message.ttl !== undefined)
      throw new UnsupportedError('On RabbitMQ a message cannot have both a ttl and a delay');
    const units = Math.max(1, Math.ceil((time.getTime() - Date.now()) / UNIT));
    if (units >= 2 ** LEVELS) throw new UnsupportedError('On RabbitMQ a delay is at most 310 days');
    const levels = Array.from({ length: LEVELS }, (_, level) => level).filter((level) => units & (1 << level));
    const isQueue = 'queue' in destination;
    const to = isQueue ? `queue:${destination.queue}` : `exchange:${destination.exchange}`;
    await Promise.all([...levels.map((level) => this.ensureQueue(level)), this.ensureExit(to, destination)]);
    // RabbitMQ does not route by an annotation that is a boolean.
    const marks = Object.fromEntries(levels.map((level) => [`x-delay-${level}`, 1]));
    // A message that was delayed before arrives with its marks, and would wait in those levels as well.
    const oldMarks = Object.keys(message.messageAnnotations ?? {}).filter((name) => LEVEL_MARK.test(name));
    const removals = Object.fromEntries(oldMarks.map((name) => [name, undefined]));
    const key = segment(isQueue ? destination.queue : destination.key);
    return {
      ...annotated(message, { ...removals, ...marks, 'x-delay-to': to }),
      via: { address: `/exchanges/${nameOf(levels.at(-1)!)}/${key}` },
    };
  }

  /** An exchange passes a message that is not marked for its level on to the one below. */
  private ensureExchange(level: number): Promise<void> {
    return this.once(`exchange ${level}`, async () => {
      await (level < 0 ? this.declareDeadLetters() : this.ensureExchange(level - 1));
      const next = level < 0 ? DEAD_LETTERS : nameOf(level - 1);
      await this.management.declareExchange(nameOf(level), 'headers', { 'alternate-exchange': next });
    });
  }

  /** A level holds on to a message that it cannot route, and a few of those would block it. So all have somewhere to go. */
  private async declareDeadLetters(): Promise<void> {
    const { management } = this;
    await management.declareExchange(DEAD_LETTERS, 'fanout');
    await management.declareQueue(DEAD_LETTERS, {
      durable: true,
      arguments: { 'x-queue-type': 'quorum', 'x-delivery-limit': -1 },
    });
    await management.bind({ source: DEAD_LETTERS, destination_queue: DEAD_LETTERS, binding_key: '' });
  }

  private ensureQueue(level: number): Promise<void> {
    const name = nameOf(level);
    return this.once(`queue ${level}`, async () => {
      await this.ensureExchange(level);
      await this.management.declareQueue(name, {
        durable: true,
        arguments: {
          'x-queue-type': 'quorum',
          'x-message-ttl': BigInt(UNIT * 2 ** level),
          'x-dead-letter-exchange': nameOf(level - 1),
          'x-dead-letter-strategy': 'at-least-once',
          'x-overflow': 'reject-publish',
        },
      });
      await this.management.bind({
        source: name,
        destination_queue: name,
        binding_key: '',
        arguments: matching(`x-delay-${level}`, 1),
      });
    });
  }

  private ensureExit(to: string, destination: Destination): Promise<void> {
    const { management } = this;
    const exit = { source: DONE, binding_key: '', arguments: matching('x-delay-to', to) };
    const bind = async (): Promise<void> => {
      await destination.declare();
      await this.ensureExchange(-1);
      if ('queue' in destination) return management.bind({ ...exit, destination_queue: destination.queue });
      // A topic may have no subscription when the time comes, so a queue that keeps nothing takes a copy.
      await management.declareQueue(SINK, {
        durable: true,
        arguments: { 'x-queue-type': 'classic', 'x-max-length': 0 },
      });
      await management.bind({ ...exit, destination_queue: SINK });
      await management.bind({ ...exit, destination_exchange: destination.exchange });
    };
    // The topics of an exchange share its exit, but each subscription has to be declared.
    const isShared = 'queue' in destination || destination.subscription === undefined;
    return this.once(
      isShared ? to : JSON.stringify([to, destination.key, destination.subscription]),
      bind,
      EXIT_LIFETIME,
    );
  }

  /** A queue's bindings go with it, so one that was declared anew needs its exit again. */
  forgetQueue(queue: string): void {
    this.declared.delete(`queue:${queue}`);
  }

  private once(key: string, declare: () => Promise<void>, lifetime = LEVEL_LIFETIME): Promise<void> {
    const known = this.declared.get(key);
    if (known) return known;
    const done = declare();
    const forget = (): void => void (this.declared.get(key) === done && this.declared.delete(key));
    this.declared.set(key, done);
    done.then(() => void startTimer(lifetime, forget).unref(), forget);
    return done;
  }
}

function matching(annotation: string, value: unknown): Record<string, unknown> {
  return { 'x-match': 'all-with-x', [annotation]: value };
}
