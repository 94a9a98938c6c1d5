import { describeAddress } from '../../client/internal.js';
import { printable } from '../../codec/printable.js';
import { defineCommand } from '../command.js';
import { BROKER_OPTIONS, withBroker } from '../connecting.js';
import { OUTGOING_OPTIONS, outgoingOf, PAYLOAD_HELP } from '../outgoing.js';
import { print } from '../output.js';

export const send = defineCommand({
  name: 'send',
  operands: ['PATTERN', '[JSON]'],
  summary: 'Emits an event, and ends when the broker has accepted it.',
  details: PAYLOAD_HELP,
  options: { ...OUTGOING_OPTIONS, ...BROKER_OPTIONS },
  async run(values, operands) {
    const { address, message } = await outgoingOf(values, operands);
    const { messageId: id, subject: pattern } = message;
    await withBroker(values, { declare: !values['no-declare'] }, async (connection) => {
      const sender = await connection.openSender(address);
      await sender.send(message);
      print(values.json ? JSON.stringify({ id, pattern }) : `Sent ${printable(id)} to ${describeAddress(address)}.`);
    });
  },
});
