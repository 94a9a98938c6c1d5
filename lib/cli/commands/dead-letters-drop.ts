import { describeAddress } from '../../client/internal.js';
import { defineCommand } from '../command.js';
import { DeadLetterQueue, QUEUE_OPTIONS } from '../dead-letters/dead-letter-queue.js';
import { listing } from '../dead-letters/listing.js';
import { Progress } from '../dead-letters/progress.js';
import { usageError } from '../exit-codes.js';
import { print } from '../output.js';

export const dropDeadLetters = defineCommand({
  name: 'dead-letters drop',
  operands: ['QUEUE'],
  summary: 'Removes dead letters for good.',
  details: 'Without a filter it removes all.',
  options: {
    yes: { help: 'Confirms it. Nothing is removed without this' },
    'dry-run': { help: 'Lists what would be removed' },
    ...QUEUE_OPTIONS,
  },
  run(values, [name]) {
    if (!values.yes && !values['dry-run']) {
      throw usageError('This removes dead letters for good. Add --yes, or --dry-run to see which.');
    }
    return DeadLetterQueue.use(name, values, (queue) => {
      if (values['dry-run']) return queue.pass(listing(queue, values.json, ' would be dropped'));
      const progress = new Progress('Dropped');
      return queue.pass({
        onlyLooks: false,
        async onChosen({ delivery }) {
          await delivery.accept();
          progress.add();
        },
        onEnd(complete) {
          const text = `${progress.toString()} from ${describeAddress(queue.address)}.`;
          print(values.json ? JSON.stringify({ dropped: progress.count, complete }) : text);
        },
      });
    });
  },
});
