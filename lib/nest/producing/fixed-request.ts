import { randomUUID } from 'node:crypto';
import type { Message } from '../../codec/message.js';
import type { PreparedRequest } from './requester.js';

/** A request as it was when `send` was called. It goes out later, once for each subscription. */
export class FixedRequest {
  private first: PreparedRequest | undefined = undefined;
  private failure: { error: unknown } | undefined = undefined;
  private wasTaken = false;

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
    if (this.wasTaken && this.hasIdInBody()) return this.prepare();
    const { id, outgoing, checking } = this.first!;
    const request = {
      id: this.wasTaken ? randomUUID() : id,
      outgoing: { ...outgoing, message: { ...outgoing.message } },
      // An asynchronous schema asks something else, which may be back by the time of a retry.
      checking: checking && this.wasTaken ? this.check!(outgoing.message) : checking,
    };
    this.wasTaken = true;
    return request;
  }

  private prepare(): PreparedRequest {
    return this.encode(randomUUID());
  }
}
