import { describeAddress, Redrive } from '../../client/internal.js';
import { defineCommand } from '../command.js';
import { DeadLetterQueue, QUEUE_OPTIONS, queueOf, type QueueValues } from '../dead-letters/dead-letter-queue.js';
import type { DeadLetter } from '../dead-letters/dead-letter.js';
import { listing } from '../dead-letters/listing.js';
import { Progress } from '../dead-letters/progress.js';
import { CommandError, ExitCode } from '../exit-codes.js';
import { counted, note, print } from '../output.js';

export const redriveDeadLetters = defineCommand({
  name: 'dead-letters redrive',
  operands: ['QUEUE'],
  summary: 'Moves dead letters back to their queue.',
  details: 'Each is removed only after the broker has accepted its copy. One that fails again is not moved twice.',
  options: {
    'dry-run': { help: 'Lists what would be moved' },
    to: { value: 'NAME', help: 'The queue to move them to. Default: QUEUE' },
    ...QUEUE_OPTIONS,
  },
  run: (values, [name]) => DeadLetterQueue.use(name, values, (queue) => redrive(queue, values)),
});

async function redrive(
  queue: DeadLetterQueue,
  values: QueueValues & { 'dry-run'?: boolean; to?: string },
): Promise<void> {
  const to = values.to === undefined ? undefined : queueOf(values.to, values);
  const from = values.from === undefined ? undefined : queue.address;
  const rules = await Redrive.of(queue.connection, queue.origin, { from, to });
  const left = { failedAgain: 0, unreadable: 0, oversized: 0, tooLargeToSend: 0, foreign: 0 };
  const skips = ({ delivery }: DeadLetter): boolean => {
    const obstacle = rules.obstacleTo(delivery);
    if (obstacle) left[obstacle]++;
    return obstacle !== undefined;
  };
  const target = describeAddress(rules.to);
  if (values['dry-run']) return queue.pass({ ...listing(queue, values.json, ` would be moved to ${target}`), skips });

  const sender = await queue.connection.openSender(rules.to);
  const progress = new Progress('Moved');
  await queue.pass({
    onlyLooks: false,
    skips,
    async onChosen({ delivery }) {
      if (await rules.move(delivery, sender)) progress.add();
      else left.tooLargeToSend++;
    },
    onEnd(complete) {
      print(
        values.json
          ? JSON.stringify({
              moved: progress.count,
              failedAgain: left.failedAgain,
              unreadable: left.unreadable + left.oversized + left.tooLargeToSend,
              complete,
            })
          : `${progress.toString()} to ${target}.`,
      );
    },
  });
  if (left.failedAgain > 0) note(`${counted(left.failedAgain, 'message')} came back already. List them to see why.`);
  if (left.foreign > 0)
    note(`Left out: ${counted(left.foreign, 'dead letter')} of a subscription that shares the queue. See --to.`);
  const stayed = (count: number, why: string): string[] =>
    count > 0 ? [`${counted(count, 'dead letter')} stayed: ${why}`] : [];
  const problems = [
    ...stayed(left.unreadable, 'what is no AMQP message cannot be moved, only shown and dropped.'),
    ...stayed(left.oversized, 'too large for this command. Use redriveDeadLetters, with a higher maxMessageSize.'),
    ...stayed(left.tooLargeToSend, "a copy would exceed maxMessageSize or the broker's limit."),
  ];
  if (problems.length > 0) throw new CommandError(ExitCode.incomplete, problems.join(' '));
}
