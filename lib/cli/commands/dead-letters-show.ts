import { isUtf8 } from 'node:buffer';
import type { Message } from '../../client/index.js';
import { describeAddress } from '../../client/internal.js';
import { printable, reasonOf } from '../../codec/printable.js';
import { decodePayload } from '../../payload/payload-decoder.js';
import { ignore } from '../../timing/waiting.js';
import { defineCommand } from '../command.js';
import { DeadLetterQueue, QUEUE_OPTIONS } from '../dead-letters/dead-letter-queue.js';
import type { DeadLetter } from '../dead-letters/dead-letter.js';
import { CommandError, ExitCode } from '../exit-codes.js';
import { toJson } from '../to-json.js';
import { print } from '../output.js';

const { limit, ...OPTIONS } = QUEUE_OPTIONS;

export const showDeadLetter = defineCommand({
  name: 'dead-letters show',
  operands: ['QUEUE', '[ID]'],
  summary: 'Prints one dead letter whole.',
  details: 'It is the first that the id and the filters match. It removes nothing and spends no delivery limit.',
  options: OPTIONS,
  run(values, [name, ...id]) {
    return DeadLetterQueue.use(name, { ...values, id: [...id, ...(values.id ?? [])], limit: '1' }, async (queue) => {
      const { maxMessageSize } = queue.connection.keeper.settings;
      let isFound = false;
      const onChosen = (letter: DeadLetter): void => {
        isFound = true;
        const view = viewOf(letter, maxMessageSize);
        print(values.json ? toJson(view) : textOf(letter, view));
      };
      await queue.pass({ onlyLooks: true, onChosen, onEnd: ignore });
      if (!isFound)
        throw new CommandError(ExitCode.notFound, `No dead letter in ${describeAddress(queue.address)} matches.`);
    });
  },
});

interface View {
  message: Message;
  /** What a handler would get, or else why it would get nothing. */
  payload?: unknown;
  payloadError?: string;
}

function viewOf({ summary, message, delivery }: DeadLetter, maxSize: number): View {
  const view = { ...summary, message: message ?? { body: delivery.encoded } };
  try {
    return message ? { ...view, payload: decodePayload(message, maxSize, 'bigint') } : view;
  } catch (error) {
    return { ...view, payloadError: reasonOf(error) };
  }
}

function textOf({ summary }: DeadLetter, view: View): string {
  const { body, ...fields } = view.message;
  const known = Object.entries({ ...summary, time: summary.time?.toISOString(), payloadError: view.payloadError });
  const head = known.flatMap(([name, text]) => (text ? `${name}: ${printable(text, Infinity)}` : []));
  const isText = Buffer.isBuffer(body) && isUtf8(body) && !body.includes(0);
  const content = isText ? body.toString() : toJson(view.payload ?? body, 2);
  return [...head, '', toJson(fields, 2), '', content].join('\n');
}
