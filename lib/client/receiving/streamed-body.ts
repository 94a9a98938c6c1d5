import { Readable } from 'node:stream';
import { DecodeError } from '../../codec/errors.js';
import { MessageStreamReader } from '../../codec/message-stream-reader.js';
import { fixMessage } from '../../codec/message-snapshot.js';
import type { Message } from '../../codec/message.js';
import { tryReading } from '../../codec/printable.js';
import type { IncomingDelivery } from '../../engine/deliveries.js';
import { deferred, ignore } from '../../timing/waiting.js';
import type { Settings } from '../options/settings.js';

/** How many frames a streaming receiver lets the peer send ahead of the reader. */
export const STREAM_WINDOW = 32;

/** Turns the frames of one delivery into a Readable. A reader that falls behind shuts the session window. */
export class StreamedBody {
  readonly readable: Readable;
  private head: Message | undefined = undefined;
  /** They get the footer too, which comes after the body. */
  private readonly copies: Message[] = [];
  private failure: Error | undefined = undefined;
  private readonly parser: MessageStreamReader;
  private isHoldingWindow = false;
  private readonly over = deferred();

  constructor(
    private readonly incoming: IncomingDelivery,
    private readonly settings: Settings,
  ) {
    this.readable = new Readable({
      highWaterMark: 256 * 1024,
      read: () => this.holdWindow(false),
      destroy: (error, done) => {
        this.holdWindow(false);
        done(error);
      },
    });
    // A peer's abort must not end a process that has not begun to read.
    this.readable.on('error', ignore);
    const handler = {
      onHead: (message: Message) => this.onHead(message),
      onData: (chunk: Buffer) => this.push(chunk),
      onEnd: (footer: Message['footer']) => {
        if (footer) for (const message of [this.head!, ...this.copies]) message.footer = footer;
        this.readable.push(null);
      },
    };
    this.parser = new MessageStreamReader(handler, settings.maxMessageSize, settings);
  }

  /** Whether there is something to hand to the application: the head, or the error that it cannot be read. */
  get isReady(): boolean {
    return (this.head ?? this.failure) !== undefined;
  }

  /** Whether nobody has begun to read it, so that the whole body is still to be had. */
  get isUntouched(): boolean {
    const { destroyed, readableDidRead, readableFlowing } = this.readable;
    return !destroyed && !readableDidRead && readableFlowing === null;
  }

  get message(): Message {
    if (!this.head) throw this.failure!;
    return this.head;
  }

  /** The head, as the delivery shows it, in memory of its own. */
  copyHead(shown: Message): Message {
    return this.withFooterToCome(tryReading(() => fixMessage({ ...shown }, this.settings)) ?? { ...shown });
  }

  /** Has a message that was made from the head get the footer too. */
  withFooterToCome(message: Message): Message {
    if (message !== this.head) this.copies.push(message);
    return message;
  }

  /** Reads what has arrived. */
  advance(): void {
    const chunks = [this.incoming.read()].flat();
    if (!this.incoming.isPartial) {
      this.holdWindow(false);
      this.over.resolve();
    }
    if (this.readable.destroyed) return;
    try {
      for (const chunk of chunks) this.parser.push(chunk);
      if (!this.incoming.isPartial) this.parser.end();
    } catch (error) {
      this.fail(error as Error);
    }
  }

  fail(error: Error): void {
    this.failure ??= error;
    this.readable.destroy(error);
  }

  /** No further frame will come: the sender has aborted the message, or the link has ended. */
  cutOff(error: Error): void {
    this.fail(error);
    this.over.resolve();
  }

  /** Resolves when no further frame will come. */
  discardRest(): Promise<void> {
    this.discard();
    return this.over.promise;
  }

  /** Drops the rest of a message that was settled before it had arrived. */
  discard(): void {
    if (this.incoming.isPartial) this.readable.destroy();
  }

  private onHead(message: Message): void {
    const { body, ...head } = message;
    this.head = head;
    if (typeof body === 'string' || Buffer.isBuffer(body)) this.push(Buffer.from(body));
    else if (body !== undefined && body !== null)
      throw new DecodeError('Only a body of bytes or text can be read as a stream');
  }

  private push(chunk: Buffer): void {
    const hasRoom = this.readable.push(chunk);
    // A listener may destroy it in the middle of a frame, and then no read would open the window again.
    if (!hasRoom && !this.readable.destroyed && this.incoming.isPartial) this.holdWindow(true);
  }

  private holdWindow(hold: boolean): void {
    if (hold === this.isHoldingWindow) return;
    this.isHoldingWindow = hold;
    this.incoming.link.session.setIncomingPaused(hold);
  }
}
