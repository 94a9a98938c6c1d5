import { randomUUID } from 'node:crypto';
import type { Message } from '../codec/message.js';
import { tryReading } from '../codec/printable.js';
import { describeAddress, toNodeAddress, type Address, type NodeAddress } from './address.js';
import type { Connection } from './connection.js';
import type { Dialect } from './dialects/dialect.js';
import { ConfigurationError } from './errors.js';
import { copyOf, DeadLetterProperty, RAW_MESSAGE_TYPE } from './message-copies.js';
import { anything, callback, checkOptions, duration, integer, object, type Rules } from './options/option-rules.js';

/** Names the redrive that moved a message last, by which that redrive knows it when it has failed again. */
const REDRIVE_ANNOTATION = 'x-opt-redrive';
const WITHOUT_REASON = Object.fromEntries(Object.values(DeadLetterProperty).map((key) => [key, undefined]));

/** Options of {@link redriveDeadLetters}. */
export interface RedriveOptions {
  /** Where the dead letters are. Default: the address's dead-letter queue. */
  from?: Address;
  /** Where they go, for a source that no address leads to alone. Default: the queue or the subscription itself. */
  to?: Address;
  /** Chooses the messages to move. The others stay. */
  filter?: (message: Message) => boolean;
  /** The most messages to look at. Default: 10,000. */
  limit?: number;
  /** Milliseconds without a message after which the queue counts as empty. Default: 1,000. */
  wait?: number;
  signal?: AbortSignal;
}

const REDRIVE_RULES: Rules<RedriveOptions> = {
  from: anything,
  to: anything,
  filter: callback,
  limit: integer(1),
  wait: duration,
  signal: object,
};

/**
 * Moves dead letters back to the queue or subscription they came from, and returns how many. Each is removed only
 * after its copy was accepted. One that fails again while this runs is not moved twice.
 *
 * @throws ConfigurationError if the address has no dead-letter queue, or no way back. Also whatever a send throws.
 */
export async function redriveDeadLetters(
  connection: Connection,
  address: Address,
  options: RedriveOptions = {},
): Promise<number> {
  checkOptions(options, REDRIVE_RULES, 'The redrive options');
  const { filter, limit = 10_000, wait = 1000, signal } = options;
  const { dialect } = await connection.keeper.whenUp({ timeout: connection.keeper.settings.operationTimeout, signal });
  const redrive = await Redrive.of(dialect, toNodeAddress(address), options);
  const sender = connection.senderTo(redrive.to);
  const receiver = await connection.openReceiver(redrive.from, { prefetch: 0, oversized: 'discard', signal });
  let moved = 0;
  try {
    // What stays is left unsettled until the receiver closes, so that it does not come round again.
    for (let seen = 0; seen < limit; seen++) {
      receiver.addCredit(1);
      const delivery = await receiver.receive({ timeout: wait, signal });
      if (!delivery) break;
      const message = tryReading(() => delivery.message);
      if (!message || !redrive.mayMove(message) || (filter && !filter(message))) continue;
      await sender.send(redrive.copyOf(message), { signal });
      await delivery.accept();
      moved++;
    }
    return moved;
  } finally {
    await receiver.close();
  }
}

/** The rules of one redrive: from where to where, which messages may move, and as what. */
export class Redrive {
  private readonly id = randomUUID();

  private constructor(
    private readonly dialect: Dialect,
    readonly from: NodeAddress,
    readonly to: NodeAddress,
  ) {}

  static async of(dialect: Dialect, address: NodeAddress, { from, to }: RedriveOptions): Promise<Redrive> {
    const plan = await dialect.source(address);
    const inlet = to === undefined ? await dialect.findInlet(address, plan) : toNodeAddress(to, 'The option to');
    const origin = from === undefined ? plan.deadLetters : toNodeAddress(from, 'The option from');
    if (origin && inlet) return new Redrive(dialect, dialect.deadLetterAddress(origin), inlet);
    const fix = inlet
      ? 'Name their queue with the option from'
      : 'No address leads there alone: name one with the option to';
    throw new ConfigurationError(
      `The dead letters of ${describeAddress(address)} cannot be moved on ${dialect.name}. ${fix}`,
    );
  }

  /** Bytes that were no message stay, and so does a message that this redrive has moved before. */
  mayMove({ contentType, messageAnnotations }: Message): boolean {
    return contentType !== RAW_MESSAGE_TYPE && messageAnnotations?.[REDRIVE_ANNOTATION] !== this.id;
  }

  copyOf(message: Message): Message {
    return this.dialect.prepareCopy(copyOf(message, WITHOUT_REASON, { [REDRIVE_ANNOTATION]: this.id }));
  }
}
