import { randomUUID } from 'node:crypto';
import type { Message } from '../../codec/message.js';
import type { PreparedRequest } from './requester.js';

/** A request as it was when `send` was called. It goes out later, once for each subscription. */
export class FixedRequest {
  private first: PreparedRequest | undefined = undefined;
  private failure: { error: unknown } | undefined = undefined;
  /** The message before its first subscription has filled it in. */
  private untouched: Message | undefined = undefined;

  /** `encode` makes the message for an id. With `hasIdInBody` it has to be called for each subscription. */
  constructor(
    private readonly encode: (id: string) => PreparedRequest,
    private readonly hasIdInBody: () => boolean,
    private readonly check: ((message: Message) => Promise<unknown> | undefined) | undefined,
  ) {
    try {
      this.first = this.prepare();
    } catch (error) {
      this.failure = { error };
    }
  }

  /** The request for one subscription. Throws what encoding or checking it threw. */
  take(): PreparedRequest {
    if (this.failure) throw this.failure.error;
    const first = this.first!;
    if (!this.untouched) {
      // The original goes out, since a copy has another shape, which would slow the writer down for all messages.
      this.untouched = { ...first.outgoing.message };
      return first;
    }
    if (this.hasIdInBody()) return this.prepare();
    return {
      id: randomUUID(),
      outgoing: { ...first.outgoing, message: { ...this.untouched } },
      // An asynchronous schema asks something else, which may be back by the time of a retry.
      checking: first.checking && this.check!(this.untouched),
    };
  }

  private prepare(): PreparedRequest {
    return this.encode(randomUUID());
  }
}
