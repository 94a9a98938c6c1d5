import type { Message } from '../../lib/client/index.js';
import { brokerUrl, json, put, takeAll, unique } from '../support/broker.js';
import { range } from '../support/events.js';
import { runCommand, startCommand } from './command-process.js';

/** A dead letter as wire format 1 has it. */
export function deadLetter(id: string, reason = 'amqp:internal-error', description = 'down', fields: Message = {}) {
  const applicationProperties = { 'dead-letter-reason': reason, 'dead-letter-description': description };
  return json({ id }, { messageId: id, subject: 'orders', applicationProperties, ...fields });
}

export const idsUpTo = (count: number) => range(count).map((index) => `m${index}`);

/** A new queue whose dead-letter queue holds these messages, and the commands for it. */
export async function withDeadLetters(letters: Message[], url?: string, queue = unique()) {
  url ??= await brokerUrl();
  await put(url, queue);
  await put(url, `${queue}.dlq`, ...letters);
  const commandLine = (verb: string, args: string[]) => ['dead-letters', verb, queue, '--url', url, ...args];
  const run = (verb: string, ...args: string[]) => runCommand(commandLine(verb, args));
  const idsIn = async (name: string) => (await takeAll(url, name)).map(({ messageId }) => messageId as string);
  return {
    url,
    queue,
    run,
    start: (verb: string, ...args: string[]) => startCommand(commandLine(verb, args)),
    list: async (...args: string[]) => JSON.parse((await run('list', '--json', ...args)).stdout),
    /** Empties both queues with an outside client. */
    takeIds: async () => ({ moved: await idsIn(queue), dead: await idsIn(`${queue}.dlq`) }),
  };
}
