import { randomUUID } from 'node:crypto';
import type { Message } from '../codec/message.js';
import { tryReading } from '../codec/printable.js';
import { describeAddress, isSubscriptionPath, toNodeAddress, type Address, type NodeAddress } from './address.js';
import type { Connection } from './connection.js';
import type { Dialect } from './dialects/dialect.js';
import { deadLetterReasonOf } from './dead-letter-reason.js';
import { ConfigurationError, MessageTooLargeError, RedriveIncompleteError, UnsupportedError } from './errors.js';
import { copyOf, DeadLetterProperty, RAW_MESSAGE_TYPE } from './message-copies.js';
import { atOnce } from './options/at-once.js';
import {
  anything,
  callback,
  checkOptions,
  duration,
  flag,
  integer,
  object,
  type Rules,
} from './options/option-rules.js';
import { QueueWalk } from './queue-walk.js';
import type { Delivery } from './receiving/delivery.js';
import type { Sender } from './sending/sender.js';

/** Names the redrive that moved a message last, by which that redrive knows it when it has failed again. */
const REDRIVE_ANNOTATION = 'x-opt-redrive';
const WITHOUT_REASON = Object.fromEntries(Object.values(DeadLetterProperty).map((key) => [key, undefined]));
const CUT_SHORT = 'the broker hands out no more while so many are passed over. Redrive or drop some of those first';
const WHY_LEFT = {
  foreign:
    'of a subscription that shares this queue. Redrive that subscription, or say where they go with the option to',
  oversized: 'above maxMessageSize. Raise that option on the client that redrives',
  tooLargeToSend: "whose copies would exceed maxMessageSize or the broker's limit. Raise the one that is lower",
  unreadable: 'whose bytes are no AMQP message. The command dead-letters can show and drop them',
};

/** Why a message has to stay. One that has `failedAgain` was moved by this redrive before. */
type Obstacle = keyof typeof WHY_LEFT | 'failedAgain';

/** Options of {@link redriveDeadLetters}. */
export interface RedriveOptions {
  /** Where the dead letters are. Default: the address's dead-letter queue. */
  from?: Address;
  /** Where they go, for a source that no address leads to alone. Default: the queue or the subscription itself. */
  to?: Address;
  /** Chooses the messages to move. The others stay. */
  filter?: (message: Message) => boolean;
  /** RabbitMQ before 4.3: says that a policy has lifted the default delivery limit of `from`, which a filter spends. */
  noDeliveryLimit?: boolean;
  /** The most messages to look at. Default: 10,000. */
  limit?: number;
  /** Milliseconds without a message after which the queue counts as empty. Default: 1,000. */
  wait?: number;
  /** Ends the redrive once the copies that are under way have their outcome. */
  signal?: AbortSignal;
}

const REDRIVE_RULES: Rules<RedriveOptions> = {
  from: anything,
  to: anything,
  filter: callback,
  noDeliveryLimit: flag,
  limit: integer(1),
  wait: duration,
  signal: object,
};

/**
 * Moves dead letters back to the queue or subscription they came from, and returns how many. Each is removed only
 * after its copy was accepted. One that fails again while this runs is not moved twice. What it cannot move is reported
 * to `onError`, as a RedriveIncompleteError.
 *
 * @throws ConfigurationError if the address has no dead-letter queue, or no way back, or if the filter is async or would
 * drop dead letters in the end. Also whatever a send throws, but for MessageTooLargeError.
 */
export async function redriveDeadLetters(
  connection: Connection,
  address: Address,
  options: RedriveOptions = {},
): Promise<number> {
  checkOptions(options, REDRIVE_RULES, 'The redrive options');
  const { filter, limit = 10_000, wait = 1000, signal } = options;
  const redrive = await Redrive.of(connection, toNodeAddress(address), options);
  const sender = connection.senderTo(redrive.to);
  const walk = await QueueWalk.open(connection, redrive.from, { wait, signal });
  const left = new Map<Obstacle, number>();
  let [seen, moved] = [0, 0];
  const leave = (obstacle: Obstacle): void => void left.set(obstacle, (left.get(obstacle) ?? 0) + 1);
  const visit = async (delivery: Delivery): Promise<void> => {
    seen++;
    const obstacle = redrive.obstacleTo(delivery);
    if (obstacle) return leave(obstacle);
    if (filter && !atOnce(filter(delivery.message), 'The filter of a redrive')) return;
    if (await redrive.move(delivery, sender)) moved++;
    else leave('tooLargeToSend');
  };
  // A send that is cancelled may have arrived all the same, so a round that has begun is finished.
  const wanted = (): number => {
    signal?.throwIfAborted();
    return limit - seen;
  };
  try {
    if (filter) refuseIfFilterDrops(walk, redrive.from, options);
    await walk.run({ wanted, visit });
    if (await walk.isCutShort()) reportLeft(connection, redrive.from, CUT_SHORT);
  } finally {
    await walk.close();
  }
  for (const [obstacle, count] of left) {
    if (obstacle !== 'failedAgain') reportLeft(connection, redrive.from, `${count} ${WHY_LEFT[obstacle]}`);
  }
  return moved;
}

function refuseIfFilterDrops(walk: QueueWalk, from: NodeAddress, { noDeliveryLimit }: RedriveOptions): void {
  const limit = walk.limitAtStake;
  if (!limit || walk.keepsWhatReachesLimit || (limit.isDefault && noDeliveryLimit)) return;
  const fix = limit.isDefault
    ? 'lift the limit with a policy (delivery-limit: -1) and set noDeliveryLimit'
    : 'declare the queue anew with x-delivery-limit: -1 once it is empty';
  throw new UnsupportedError(
    `The ${describeAddress(from)} has a delivery limit of ${limit.count}, and this broker counts it against each message ` +
      `that a filter passes over, which would drop it in the end. Nothing was read. Redrive without a filter, or ${fix}`,
  );
}

function reportLeft({ keeper }: Connection, from: NodeAddress, what: string): void {
  const error = new RedriveIncompleteError(`A redrive has left dead letters in ${describeAddress(from)}: ${what}`);
  keeper.report({ error, scope: 'link', retryIn: undefined, isFinal: false });
}

/** The rules of one redrive: from where to where, which messages may move, and as what. */
export class Redrive {
  private readonly id = randomUUID();

  private constructor(
    private readonly dialect: Dialect,
    readonly from: NodeAddress,
    readonly to: NodeAddress,
    /** Unless the caller chose either end: what the dead letters of this source name it. */
    private readonly ownSource: string | undefined,
  ) {}

  static async of(
    connection: Connection,
    address: NodeAddress,
    { from, to, signal }: RedriveOptions,
  ): Promise<Redrive> {
    const { keeper } = connection;
    const { dialect } = await keeper.whenUp({ timeout: keeper.settings.operationTimeout, signal });
    const plan = await dialect.source(address);
    plan.discard?.();
    const inlet = to === undefined ? await dialect.findInlet(address, plan) : toNodeAddress(to, 'The option to');
    const origin = from === undefined ? plan.deadLetters : toNodeAddress(from, 'The option from');
    const isDefault = from === undefined && to === undefined;
    const ownSource = isDefault ? (plan.recordedSource ?? plan.fields.source?.address) : undefined;
    if (origin && inlet) return new Redrive(dialect, origin, inlet, ownSource);
    const fix = inlet
      ? 'Name their queue with the option from'
      : 'No address leads there alone: name one with the option to';
    throw new ConfigurationError(
      `The dead letters of ${describeAddress(address)} cannot be moved on ${dialect.name}. ${fix}`,
    );
  }

  obstacleTo(delivery: Delivery): Exclude<Obstacle, 'tooLargeToSend'> | undefined {
    if (!delivery.isCopyable) return 'oversized';
    const message = tryReading(() => delivery.message);
    if (!message || message.contentType === RAW_MESSAGE_TYPE) return 'unreadable';
    if (this.isOfAnotherSubscription(message)) return 'foreign';
    return message.messageAnnotations?.[REDRIVE_ANNOTATION] === this.id ? 'failedAgain' : undefined;
  }

  /** The dead letter is removed only after the broker has accepted its copy. False if that is too large to send. */
  async move(delivery: Delivery, sender: Sender): Promise<boolean> {
    const copy = copyOf(delivery.message, WITHOUT_REASON, { [REDRIVE_ANNOTATION]: this.id });
    copy.durable ??= true;
    copy.messageId ??= randomUUID();
    try {
      // The round of the walk bounds what is under way.
      await sender.sendAsItIs(this.dialect.prepareCopy(copy), { ignoresBufferLimits: true });
    } catch (error) {
      // It would end every later redrive too, from the head of the queue.
      if (error instanceof MessageTooLargeError) return false;
      throw error;
    }
    await delivery.accept();
    return true;
  }

  /** A subscription's default dead-letter queue can have the name of a queue's. */
  private isOfAnotherSubscription(message: Message): boolean {
    const { source } = deadLetterReasonOf(message);
    return (
      this.ownSource !== undefined && source !== undefined && isSubscriptionPath(source) && source !== this.ownSource
    );
  }
}
