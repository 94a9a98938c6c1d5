import { types } from 'node:util';
import { EncodeError } from '../../codec/errors.js';
import { dataSectionPrefix } from '../../codec/message-writer.js';
import type { OutgoingDelivery } from '../../engine/deliveries.js';
import { sizeLimitOf } from '../../engine/link-endpoint.js';
import type { SenderLink, TransferOptions } from '../../engine/sender-link.js';
import { AsyncContext } from '../../timing/async-context.js';
import { deferred, type Deferred } from '../../timing/waiting.js';
import { MessageTooLargeError } from '../errors.js';
import { destroySource, type BodySource, type SourceStream } from './body-source.js';
import { PendingSend } from './pending-send.js';

export interface StreamHooks {
  body: BodySource;
  /** Asked for after the last chunk, so that it can hold a checksum. */
  footer(): Buffer;
  /** Where the broker keeps one data section only: how large a body may be gathered into one. */
  wholeBodyLimit(): number | undefined;
  onProgress(): void;
  /** The last frame is with the link. */
  onWritten(delivery: OutgoingDelivery): void;
  onError(error: unknown): void;
}

function bytesOf(chunk: unknown): Uint8Array {
  if (typeof chunk === 'string') return Buffer.from(chunk);
  if (types.isUint8Array(chunk)) return chunk;
  throw new EncodeError(`A streamed body gives bytes or text, and this one gave a value of type ${typeof chunk}`);
}

/** A send whose payload is the message's head. The body follows, a data section for each chunk, as the link takes it. */
export class StreamedSend extends PendingSend {
  /** The link, from the first frame until the last. */
  link: SenderLink | undefined = undefined;
  private hooks!: StreamHooks;
  /** The source is the caller's code, so it is read in the caller's context. */
  private readonly context = new AsyncContext();
  private hasBegun = false;
  private room: Deferred<void> | undefined = undefined;

  override get isRepeatable(): boolean {
    return !this.hasBegun;
  }

  protected override get isUnsent(): boolean {
    return !this.hasBegun || this.link !== undefined;
  }

  /** A stream can fail before it is read, while the send waits for its turn. */
  readFrom(hooks: StreamHooks): void {
    this.hooks = hooks;
    (hooks.body as SourceStream).on?.('error', (error) => hooks.onError(error));
  }

  override transmit(link: SenderLink, options: TransferOptions | undefined): OutgoingDelivery {
    this.hasBegun = true;
    this.link = link;
    const delivery = link.send(this.payload!, { ...options, more: true });
    this.context.runInAsyncScope(() => this.pump(delivery)).catch((error: unknown) => this.hooks.onError(error));
    return delivery;
  }

  /** The link may take more. */
  wake(): void {
    if (this.link?.wantsMore) this.room?.resolve();
  }

  /** Stops the source, and writes no more. */
  stop(): void {
    this.link = undefined;
    this.room?.resolve();
    destroySource(this.hooks.body);
  }

  private async gather(limit: number): Promise<Buffer> {
    const chunks: Buffer[] = [];
    let size = 0;
    for await (const chunk of this.hooks.body) {
      if (this.isDone) break;
      // The source may use the chunk's memory again.
      chunks.push(Buffer.from(bytesOf(chunk)));
      size += chunks.at(-1)!.length;
      if (size > limit) throw new MessageTooLargeError(size, limit, 'what is gathered for this broker: maxMessageSize');
      this.hooks.onProgress();
    }
    return Buffer.concat(chunks);
  }

  private async pump(delivery: OutgoingDelivery): Promise<void> {
    const { link } = delivery;
    const limit = sizeLimitOf(link.remote);
    let size = this.size;
    const write = async (bytes: Buffer, more: boolean): Promise<void> => {
      size += bytes.length;
      if (size > limit) throw new MessageTooLargeError(size, limit, "the broker's limit");
      if (!this.isDone && !link.wantsMore) await (this.room = deferred()).promise;
      if (this.isDone) return;
      link.sendMore(bytes, more);
      if (!more) this.link = undefined;
      this.hooks.onProgress();
    };
    const wholeBodyLimit = this.hooks.wholeBodyLimit();
    const whole = wholeBodyLimit === undefined ? undefined : await this.gather(wholeBodyLimit);
    for await (const chunk of whole ? [] : this.hooks.body) {
      const bytes = bytesOf(chunk);
      if (bytes.length > 0) await write(Buffer.concat([dataSectionPrefix(bytes.length), bytes]), true);
      if (this.isDone) return;
    }
    if (this.isDone) return;
    // A message needs a body section, even an empty one.
    const rest = size === this.size ? [dataSectionPrefix(whole?.length ?? 0), ...(whole ? [whole] : [])] : [];
    await write(Buffer.concat([...rest, this.hooks.footer()]), false);
    this.hooks.onWritten(delivery);
  }
}
