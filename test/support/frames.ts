import { FrameReader, PROTOCOL_HEADERS, type Frame } from '../../lib/engine/index.js';

/** Reads frames that follow an AMQP header. */
export function readFrames(chunks: Buffer[], maxFrameSize?: number) {
  const frames: Frame[] = [];
  const reader = new FrameReader(
    { onHeader() {}, onFrame: (channel, body, payload) => frames.push({ channel, body, payload }) },
    maxFrameSize,
  );
  for (const chunk of [PROTOCOL_HEADERS.amqp, ...chunks]) reader.push(chunk);
  return frames;
}
