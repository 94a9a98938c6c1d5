import { isUtf8 } from 'node:buffer';
import { randomUUID } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import type { Message, NodeAddress } from '../client/index.js';
import { isObject, queueNamed } from '../client/internal.js';
import { quoted, reasonOf } from '../codec/printable.js';
import { JSON_TYPE } from '../payload/payload-encoder.js';
import type { Values } from './command.js';
import { usageError } from './exit-codes.js';

/** What `send` and `request` share. */
export const OUTGOING_OPTIONS = {
  queue: { value: 'NAME', help: 'Sends to this queue. Default: the queue that is named as the pattern' },
  topic: { value: 'NAME', help: 'Sends to this topic' },
  address: { value: 'ADDRESS', help: "Sends to this address, in the broker's own syntax" },
  id: { value: 'ID', help: 'The message id. Default: a random one' },
  property: { value: 'NAME=TEXT', multiple: true, help: 'An application property. May be repeated' },
  'no-declare': { help: 'Fails if the queue is missing, where the broker leaves that to the client' },
} as const;

export const PAYLOAD_HELP = 'The payload is JSON, or - to read it from standard input. Default: {}';

export interface Outgoing {
  address: NodeAddress;
  message: Message & { messageId: string; subject: string };
}

/** The message that `emit` would make. Throws a CommandError for arguments that make none. */
export async function outgoingOf(
  { queue, topic, address, id = randomUUID(), property }: Values<typeof OUTGOING_OPTIONS>,
  [pattern, payload = '{}']: string[],
): Promise<Outgoing> {
  const subject = routeOf(pattern);
  if ([queue, topic, address].filter((name) => name !== undefined).length > 1) {
    throw usageError('Give only one of --queue, --topic and --address.');
  }
  return {
    address: topic !== undefined ? { topic } : address !== undefined ? { address } : queueNamed(queue ?? subject),
    message: {
      messageId: id,
      subject,
      contentType: JSON_TYPE,
      applicationProperties: property && Object.fromEntries(property.map(entryOf)),
      body: await bodyOf(payload),
    },
  };
}

/** An object pattern travels as its JSON, with the keys in the order that Nest gives them. */
function routeOf(pattern: string): string {
  const sortKeys = (_key: string, value: unknown): unknown =>
    isObject(value) ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => a.localeCompare(b))) : value;
  try {
    return pattern.startsWith('{') ? JSON.stringify(JSON.parse(pattern), sortKeys) : pattern;
  } catch {
    throw usageError(`The pattern begins like an object and is not JSON. Write it as '{"cmd":"sum"}'.`);
  }
}

function entryOf(property: string): [string, string] {
  const at = property.indexOf('=');
  if (at < 1) throw usageError(`--property takes NAME=TEXT, not ${quoted(property)}.`);
  return [property.slice(0, at), property.slice(at + 1)];
}

/** The JSON goes as it was typed: parsing and writing it would round large numbers. */
async function bodyOf(payload: string): Promise<Buffer> {
  const bytes = payload === '-' ? await buffer(process.stdin) : Buffer.from(payload);
  if (!isUtf8(bytes)) throw usageError('The payload is not UTF-8.');
  const text = bytes.toString().trim();
  try {
    JSON.parse(text);
  } catch (error) {
    const position = /position \d+/.exec(reasonOf(error))?.[0];
    const where = position ? ` at ${position}` : '';
    throw usageError(`The payload is not valid JSON${where}. Quote it for the shell, as '{"id":1}' or '"text"'.`);
  }
  return Buffer.from(text);
}
