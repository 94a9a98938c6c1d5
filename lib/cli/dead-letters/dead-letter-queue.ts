import { LinkError, type Connection, type NodeAddress, type SourcePlan } from '../../client/index.js';
import { deadLetterQueueOf, describeAddress, isQueue, queueNamed, QueueWalk } from '../../client/internal.js';
import { quoted } from '../../codec/printable.js';
import { wholeNumber } from '../arguments.js';
import type { Values } from '../command.js';
import { BROKER_OPTIONS, withBroker } from '../connecting.js';
import { CommandError, ExitCode } from '../exit-codes.js';
import { Interruption } from '../interruption.js';
import { counted, isOutputRead, note, outputDrained } from '../output.js';
import { deadLetterOf, type DeadLetter, type Summary } from './dead-letter.js';
import { FILTER_OPTIONS, Selection } from './selection.js';

const SUFFIX = deadLetterQueueOf('');

/** The options of every dead-letters command. */
export const QUEUE_OPTIONS = {
  ...FILTER_OPTIONS,
  subscription: { value: 'NAME', help: 'Takes QUEUE as a topic, and means this subscription of it' },
  from: { value: 'NAME', help: 'The queue that holds the dead letters. Default: QUEUE.dlq' },
  'any-source': { help: 'With --from: also those that came from another queue' },
  'broker-syntax': { help: "Lets the broker read the names of queues, such as Artemis's address::queue" },
  'no-delivery-limit': {
    help: 'RabbitMQ before 4.3: says that a policy has lifted the default limit of the dead-letter queue',
  },
  wait: { value: 'MS', help: 'The silence that counts as the end of the queue. Default: 1000, or the broker is asked' },
  ...BROKER_OPTIONS,
} as const;

export type QueueValues = Values<typeof QUEUE_OPTIONS>;

/** A name is text, as a pattern is, unless the command line says otherwise. */
export const queueOf = (name: string, values: QueueValues): NodeAddress =>
  values['broker-syntax'] ? { queue: name } : queueNamed(name);

export interface Pass {
  onlyLooks: boolean;
  /** Whether the dead letter is none of this pass's business, whatever the filters say. */
  skips?(letter: DeadLetter): boolean;
  onChosen(letter: DeadLetter): Promise<void> | void;
  /** Called when a pass that has begun ends, also if it fails. `isComplete` is `null` where nothing can tell. */
  onEnd(isComplete: boolean | null): void;
}

/** The dead letters of one queue or subscription, as a command's arguments choose them. */
export class DeadLetterQueue {
  private ofOtherQueues = 0;

  private constructor(
    readonly connection: Connection,
    /** The queue or subscription whose dead letters these are. */
    readonly origin: NodeAddress,
    readonly address: NodeAddress,
    private readonly plan: SourcePlan,
    private readonly selection: Selection,
    private readonly values: QueueValues,
  ) {}

  /** `name` is the queue, or its dead-letter queue, which is what an alert names. Nothing is declared. */
  static use(name: string, values: QueueValues, work: (queue: DeadLetterQueue) => Promise<void>): Promise<void> {
    const { subscription, from } = values;
    const selection = new Selection(values);
    const queue = from === undefined && name.endsWith(SUFFIX) ? name.slice(0, -SUFFIX.length) : name;
    const origin = subscription === undefined ? queueOf(queue, values) : { topic: name, subscription };
    return withBroker(values, { declare: false }, async (connection) => {
      const { dialect } = await connection.keeper.whenUp();
      const plan = await dialect.source(origin);
      const address = from === undefined ? plan.deadLetters! : queueOf(from, values);
      await work(new DeadLetterQueue(connection, origin, address, plan, selection, values));
    });
  }

  /** Goes through the queue once. Throws a CommandError if that would do harm, or if it has not seen all it should. */
  async pass(pass: Pass): Promise<void> {
    const walk = await this.openWalk(pass.onlyLooks);
    if (walk) this.refuseIfUnsafe(walk, pass.onlyLooks);
    const interruption = new Interruption();
    let isCutShort: boolean | undefined = true;
    try {
      isCutShort = walk ? await this.visitAll(walk, pass, interruption) : false;
    } finally {
      await walk?.close();
      interruption.stopListening();
      pass.onEnd(interruption.error ? false : isCutShort === undefined ? null : !isCutShort);
    }
    if (interruption.error) throw interruption.error;
    this.reportGaps(isCutShort);
  }

  /** Gives `undefined` if the origin exists and its dead-letter queue does not, as nothing has failed yet. */
  private async openWalk(onlyLooks: boolean): Promise<QueueWalk | undefined> {
    const isMissing = (error: unknown): boolean => error instanceof LinkError && error.condition === 'amqp:not-found';
    const wait = wholeNumber('wait', this.values.wait);
    try {
      return await QueueWalk.open(this.connection, this.address, { onlyLooks, wait });
    } catch (error) {
      if (!isMissing(error)) throw error;
    }
    const missing = `There is no ${describeAddress(this.address)}`;
    if (this.values.from !== undefined) throw new CommandError(ExitCode.notFound, `${missing}. Check the name.`);
    try {
      // A receiver would not do: it may change a subscription's selector.
      if (this.plan.inlet) await this.connection.openSender(this.plan.inlet);
    } catch (error) {
      if (!isMissing(error)) throw error;
      throw new CommandError(ExitCode.notFound, `${missing} and no ${describeAddress(this.origin)}. Check the name.`);
    }
    note(`${missing}. If the broker sends dead letters elsewhere, name that queue with --from.`);
    return undefined;
  }

  private spendsLimit({ limitAtStake }: QueueWalk): boolean {
    return limitAtStake !== undefined && !(limitAtStake.isDefault && this.values['no-delivery-limit']);
  }

  private refuseIfUnsafe(walk: QueueWalk, onlyLooks: boolean): void {
    const queue = `The ${describeAddress(this.address)}`;
    if (walk.isLog) throw new CommandError(ExitCode.refused, `${queue} is a stream, which these commands do not read.`);
    const leavesSome = onlyLooks || this.selection.hasFilter || this.isShared;
    if (!leavesSome || !this.spendsLimit(walk)) return;
    const { count, isDefault } = walk.limitAtStake!;
    const fix = isDefault
      ? 'Or lift the limit with a policy (delivery-limit: -1), and add --no-delivery-limit.'
      : 'No policy lifts a limit that is an argument: once it is empty, declare it anew with x-delivery-limit: -1.';
    throw new CommandError(
      ExitCode.refused,
      `${queue} has a delivery limit of ${count}, and this broker counts each look at a message towards it, ` +
        'so looking or filtering would drop dead letters in the end. Nothing was read. ' +
        `Redrive or drop without a filter${this.isShared ? ', with --any-source' : ''}. ${fix}`,
    );
  }

  private async visitAll(walk: QueueWalk, pass: Pass, interruption: Interruption): Promise<boolean | undefined> {
    const { selection } = this;
    await walk.run({
      wanted: () => (interruption.error || (pass.onlyLooks && !isOutputRead()) ? 0 : selection.room),
      visit: async (delivery) => {
        const letter = deadLetterOf(delivery);
        if (!this.isOfOrigin(letter.summary)) return void this.ofOtherQueues++;
        if (!selection.matches(letter.summary) || pass.skips?.(letter)) return;
        selection.chosen++;
        await pass.onChosen(letter);
        await outputDrained();
      },
    });
    if (!this.spendsLimit(walk)) await walk.keepOrder();
    return walk.isCutShort();
  }

  /** Whether the dead letters of other queues may be among them. */
  private get isShared(): boolean {
    return this.values.from !== undefined && !this.values['any-source'];
  }

  /** ActiveMQ and Qpid record no source, and then the pattern is the only sign of it. */
  private isOfOrigin({ source, pattern }: Summary): boolean {
    if (!this.isShared) return true;
    const { inlet, fields, recordedSource = fields.source?.address } = this.plan;
    const names = [recordedSource, ...[this.origin, inlet].map((one) => one && isQueue(one) && one.queue)];
    if (source !== null) return names.includes(source);
    return pattern === null || this.selection.namesMessages || names.includes(pattern);
  }

  private reportGaps(isCutShort: boolean | undefined): void {
    const { ofOtherQueues, selection, connection } = this;
    if (ofOtherQueues > 0)
      note(`Left out: ${counted(ofOtherQueues, 'dead letter')} of other queues. See --any-source.`);
    const remedy = 'Redrive or drop some, and run this again.';
    if (isCutShort === undefined) {
      note(`There may be more: ${connection.dialect} shows only as many as its memory and page size allow. ${remedy}`);
    }
    if (isCutShort) {
      throw new CommandError(ExitCode.incomplete, `The broker has more, which it did not hand out. ${remedy}`);
    }
    if (selection.missingIds.size > 0 && selection.room > 0 && isOutputRead()) {
      const ids = [...selection.missingIds].map(quoted).join(', ');
      throw new CommandError(
        ExitCode.notFound,
        `No dead letter in ${describeAddress(this.address)} has the id ${ids}.`,
      );
    }
  }
}
