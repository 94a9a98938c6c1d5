import { dataSectionPrefix } from '../../codec/message-writer.js';
import type { OutgoingDelivery } from '../../engine/deliveries.js';
import { sizeLimitOf } from '../../engine/link-endpoint.js';
import type { SenderLink, TransferOptions } from '../../engine/sender-link.js';
import { deferred, ignore, type Deferred } from '../../timing/waiting.js';
import { MessageTooLargeError } from '../errors.js';
import { PendingSend } from './pending-send.js';

/** The body of a streamed message: a Readable, or any async iterable of bytes or text. */
export type BodySource = AsyncIterable<Uint8Array | string>;

export interface StreamHooks {
  body: BodySource;
  /** Asked for after the last chunk, so that it can hold a checksum. */
  footer(): Buffer;
  onProgress(): void;
  /** The last frame is with the link. */
  onWritten(): void;
  onError(error: unknown): void;
}

/** A send whose payload is the message's head. The body follows, a data section for each chunk, as the link takes it. */
export class StreamedSend extends PendingSend {
  hooks!: StreamHooks;
  /** The link, from the first frame until the last. */
  link: SenderLink | undefined = undefined;
  private hasBegun = false;
  private room: Deferred<void> | undefined = undefined;

  override get isRepeatable(): boolean {
    return !this.hasBegun;
  }

  override transmit(link: SenderLink, options: TransferOptions | undefined): OutgoingDelivery {
    this.hasBegun = true;
    this.link = link;
    const delivery = link.send(this.payload!, { ...options, more: true });
    this.pump(link).catch((error: unknown) => this.hooks.onError(error));
    return delivery;
  }

  /** The link may take more. */
  wake(): void {
    if (this.link?.wantsMore) this.room?.resolve();
  }

  /** Aborts the delivery if it is under way, and stops the source. */
  stop(): void {
    this.link?.abort();
    this.link = undefined;
    this.room?.resolve();
    const source = this.hooks.body as Partial<{ destroy(): void; on(event: string, listener: () => void): void }>;
    source.on?.('error', ignore);
    source.destroy?.();
  }

  private async pump(link: SenderLink): Promise<void> {
    const limit = sizeLimitOf(link.remote);
    let size = this.size;
    const write = async (bytes: Buffer, more: boolean): Promise<void> => {
      size += bytes.length;
      if (size > limit) throw new MessageTooLargeError(size, limit, "the broker's limit");
      if (!this.isDone && !link.wantsMore) await (this.room = deferred()).promise;
      if (this.isDone) return;
      link.sendMore(bytes, more);
      this.hooks.onProgress();
    };
    for await (const chunk of this.hooks.body) {
      const bytes = typeof chunk === 'string' ? Buffer.from(chunk) : chunk;
      if (bytes.length > 0) await write(Buffer.concat([dataSectionPrefix(bytes.length), bytes]), true);
      if (this.isDone) return;
    }
    // A message needs a body section, even an empty one.
    const emptyBody = size === this.size ? [dataSectionPrefix(0)] : [];
    await write(Buffer.concat([...emptyBody, this.hooks.footer()]), false);
    this.link = undefined;
    this.hooks.onWritten();
  }
}
