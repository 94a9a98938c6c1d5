import type { Delivery } from '../../client/index.js';
import { fixMessage } from '../../client/internal.js';
import type { Message } from '../../codec/message.js';
import { tryReading } from '../../codec/printable.js';

/** A delivery's message for the application, whose changes then reach neither its identity, its reply nor its dead letter. */
export function ownMessageOf(delivery: Delivery): Message {
  if (!delivery.isStreamed) return delivery.copyMessage();
  const { message: head, stream, receiver } = delivery;
  const copy = tryReading(() => fixMessage({ ...head }, receiver.keeper.settings)) ?? { ...head };
  // A footer comes after the body.
  stream.prependOnceListener('end', () => {
    if (head.footer) copy.footer ??= head.footer;
  });
  return copy;
}
