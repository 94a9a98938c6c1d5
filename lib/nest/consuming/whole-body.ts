import type { Readable } from 'node:stream';
import { DeliveryLostError } from '../../client/index.js';

/**
 * Reads a streamed body that a handler has had too. One that ran past its timeout may begin to read at any time, so this
 * fails rather than end with a part missing.
 */
export function wholeBodyOf(stream: Readable): AsyncIterable<Buffer> {
  let [readByAnyone, readHere] = [0, 0];
  stream.pause().on('data', ({ length }: Buffer) => (readByAnyone += length));
  const spoilt = (): Error => new DeliveryLostError('A handler has read from the body while that was being copied');
  return (async function* () {
    for await (const chunk of stream as AsyncIterable<Buffer | string>) {
      readHere += chunk.length;
      if (typeof chunk === 'string' || readHere !== readByAnyone) throw spoilt();
      yield chunk;
    }
    if (readHere !== readByAnyone) throw spoilt();
  })();
}
