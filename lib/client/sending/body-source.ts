import type { Readable } from 'node:stream';
import { ReadableStream } from 'node:stream/web';
import { tryReading } from '../../codec/printable.js';
import { ignore } from '../../timing/waiting.js';

/** The body of a streamed message: a Readable, or any async iterable of bytes or text. */
export type BodySource = AsyncIterable<Uint8Array | string>;

export type SourceStream = Partial<{
  destroy(): void;
  on(event: 'error', listener: (error: unknown) => void): void;
}>;

/** Takes a source at the call, so that it keeps its chunks while the send waits for its turn, and can be destroyed. */
export function takeSource(body: BodySource & SourceStream): BodySource & SourceStream {
  if (body instanceof ReadableStream) return takeWebStream(body as ReadableStream<Uint8Array | string>);
  if ((body as Readable).readableFlowing !== undefined) return keepFromFlowing(body as Readable);
  return typeof body[Symbol.asyncIterator] === 'function' ? takeIterator(body) : body;
}

/** A web stream, such as the body of a `fetch`, has no `destroy`, and its iterator cannot cancel it during a read. */
function takeWebStream(body: ReadableStream<Uint8Array | string>): BodySource & SourceStream {
  const reader = body.getReader();
  return {
    [Symbol.asyncIterator]: () => ({ next: () => reader.read() as Promise<IteratorResult<Uint8Array | string>> }),
    destroy: () => void reader.cancel().catch(ignore),
  };
}

/**
 * A listener for `data`, a pipe, or the exit of a child process lets a stream flow, and one for `readable` prevents that.
 * It also fills the stream's buffer, so a stream that nothing disturbs is spared it.
 */
function keepFromFlowing(stream: Readable): Readable {
  const hold = (): void => void (stream.listeners('readable').includes(ignore) || stream.on('readable', ignore));
  if (stream.readableFlowing !== null) hold();
  else stream.once('resume', hold).on('newListener', (event) => event === 'data' && hold());
  return stream;
}

/** An iterator over events, as that of `readline`, gets only those that come after it was made. */
function takeIterator(body: BodySource & SourceStream): BodySource & SourceStream {
  const iterator = body[Symbol.asyncIterator]();
  let isInLoop = false;
  return {
    [Symbol.asyncIterator]: () => {
      isInLoop = true;
      return iterator;
    },
    on: body.on?.bind(body),
    destroy: () => {
      if (!isInLoop) Promise.resolve(tryReading(() => iterator.return?.())).catch(ignore);
      body.destroy?.();
    },
  };
}

/** Stops a source that is a stream. Nothing that it does about that reaches the sender. */
export function destroySource(body: BodySource): void {
  tryReading(() => {
    (body as SourceStream).on?.('error', ignore);
    (body as SourceStream).destroy?.();
  });
}
