import { defineCommand } from '../command.js';
import { DeadLetterQueue, QUEUE_OPTIONS } from '../dead-letters/dead-letter-queue.js';
import { listing } from '../dead-letters/listing.js';

export const listDeadLetters = defineCommand({
  name: 'dead-letters list',
  operands: ['QUEUE'],
  summary: 'Lists the dead letters of a queue, and counts them by reason.',
  details: 'It removes nothing and spends no delivery limit.',
  options: QUEUE_OPTIONS,
  run: (values, [name]) => DeadLetterQueue.use(name, values, (queue) => queue.pass(listing(queue, values.json))),
});
