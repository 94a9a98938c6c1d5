import { createHash } from 'node:crypto';
import type { Delivery, Message } from '../../client/index.js';
import { deadLetterReasonOf, deadLetterTimeOf } from '../../client/internal.js';
import { idText } from '../../codec/message.js';
import { reasonOf } from '../../codec/printable.js';
import { toJson } from '../to-json.js';

/** What a list says about a dead letter. All of it is a peer's text. */
export interface Summary {
  id: string;
  /** When it was dead-lettered, if that was recorded. */
  time: Date | null;
  pattern: string | null;
  reason: string;
  description: string | null;
  source: string | null;
}

export interface DeadLetter {
  summary: Summary;
  /** Missing if the bytes are no AMQP message, or too many. */
  message: Message | undefined;
  delivery: Delivery;
}

export function deadLetterOf(delivery: Delivery): DeadLetter {
  let message: Message;
  try {
    message = delivery.message;
  } catch (error) {
    const id = digestOf(delivery.encoded);
    const summary = { id, time: null, pattern: null, reason: 'unreadable', description: reasonOf(error), source: null };
    return { summary, message: undefined, delivery };
  }
  const { reason = 'unknown', description = null, source = null } = deadLetterReasonOf(message);
  const time = deadLetterTimeOf(message) ?? null;
  const summary = { id: idOf(message), time, pattern: message.subject ?? null, reason, description, source };
  return { summary, message, delivery };
}

/** A message without an id gets one from its body, so that --id can name it. */
function idOf({ messageId, body }: Message): string {
  if (messageId !== undefined) return idText(messageId);
  return digestOf(Buffer.isBuffer(body) ? body : toJson(body));
}

const digestOf = (content: Buffer | string): string =>
  `sha256:${createHash('sha256').update(content).digest('hex').slice(0, 24)}`;
