import type { Message, Receiver } from '../../client/index.js';
import { idText } from '../../codec/message.js';
import { quoted } from '../../codec/printable.js';
import { decodePayload } from '../../payload/payload-decoder.js';
import { ReplyFlag } from '../../payload/reply-flags.js';
import { budget } from '../../timing/waiting.js';
import { defineCommand } from '../command.js';
import { BROKER_OPTIONS, timeoutOf, withBroker } from '../connecting.js';
import { CommandError, ExitCode } from '../exit-codes.js';
import { toJson } from '../to-json.js';
import { OUTGOING_OPTIONS, outgoingOf, PAYLOAD_HELP, type Outgoing } from '../outgoing.js';
import { isOutputRead, outputDrained, print } from '../output.js';

export const request = defineCommand({
  name: 'request',
  operands: ['PATTERN', '[JSON]'],
  summary: 'Sends a request, and prints each reply.',
  details: `${PAYLOAD_HELP}\nWith --json each reply is one line.`,
  options: {
    ...OUTGOING_OPTIONS,
    'reply-queue': { value: 'NAME', help: 'Service Bus: a queue for the replies, which nobody else reads' },
    ...BROKER_OPTIONS,
  },
  async run(values, operands) {
    const { address, message } = await outgoingOf(values, operands);
    const settings = { declare: !values['no-declare'], replyQueue: values['reply-queue'] };
    await withBroker(values, settings, async (connection) => {
      const replies = await connection.openReceiver({ dynamic: true });
      const sender = await connection.openSender(address);
      await sender.send({ ...message, replyTo: replies.address });
      for (let isLast = false; !isLast && isOutputRead(); await outputDrained()) {
        const reply = await nextReply(replies, message, timeoutOf(values));
        const has = (flag: string): boolean => String(reply.applicationProperties?.[flag]) === 'true';
        if (!has(ReplyFlag.empty)) {
          const payload = decodePayload(reply, connection.keeper.settings.maxMessageSize, 'bigint');
          print(toJson(payload, values.json ? 0 : 2));
        }
        if (has(ReplyFlag.error)) throw new CommandError(ExitCode.errorReply, 'The handler answered with an error.');
        isLast = !has(ReplyFlag.more);
      }
    });
  },
});

/** A queue that was named for the replies may still hold some for an earlier request. */
async function nextReply(replies: Receiver, request: Outgoing['message'], timeout: number): Promise<Message> {
  const timeLeft = budget(timeout, undefined);
  for (let delivery; (delivery = await replies.receive(timeLeft()));) {
    await delivery.accept();
    if (idText(delivery.message.correlationId) === request.messageId) return delivery.message;
  }
  throw new CommandError(
    ExitCode.timedOut,
    `No reply to ${quoted(request.subject)} came within ${timeout} ms. The broker has the request, and it may still be ` +
      'handled: check that a service handles the pattern.',
  );
}
