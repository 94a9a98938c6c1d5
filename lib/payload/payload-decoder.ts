import { Buffer, constants } from 'node:buffer';
import { brotliDecompressSync, gunzipSync, inflateRawSync, inflateSync } from 'node:zlib';
import { DecodeError } from '../codec/errors.js';
import type { Message } from '../codec/message.js';
import { quoted, reasonOf, tryReading } from '../codec/printable.js';
import { parseJson, type IntegerReading } from './big-integers.js';
import { JSON_TYPE } from './payload-encoder.js';
import { toPlainValue } from './plain-value.js';
import { decodeText, isCharset } from './text-decoder.js';

type Format = 'json' | 'text' | 'bytes' | 'unknown';

const JSON_TYPES = /^(application|text)\/(x-)?json$|\+json$/;
const TEXT_TYPES = /^text\/|\/xml$|\+xml$/;
const MAX_ENCODING_LENGTH = 255;
const MAX_ENCODINGS = 4;
const NOT_TEXT = /[^\P{Cc}\t\n\r]/u;

/** A message's payload as a handler gets it, whatever language sent it. Throws DecodeError where it would have to guess. */
export function decodePayload(
  { body, contentType, contentEncoding }: Message,
  maxSize: number,
  integers?: IntegerReading,
): unknown {
  if (contentType === JSON_TYPE && contentEncoding === undefined && Buffer.isBuffer(body)) {
    const text = body.toString();
    try {
      if (!text.includes('\ufffd')) return parseJson(text, integers);
    } catch {
      // It may be JSON with a byte-order mark or in UTF-16, and the general path says what else is wrong.
    }
  }
  const [mediaType, ...parameters] = (contentType ?? '').toLowerCase().split(';');
  const format = formatOf(mediaType.trim());
  if (typeof body === 'string') return fromText(body.replace(/^\ufeff/, ''), format, integers);
  if (!Buffer.isBuffer(body)) return toPlainValue(body ?? null, integers === 'string');

  let charset = parameters.map((part) => /^\s*charset\s*=\s*["']?([^"'\s]+)/.exec(part)?.[1]).find(Boolean);
  let bytes = body;
  for (const encoding of encodingsOf(contentEncoding)) {
    // Spring and Celery put the charset in this field.
    if (isCharset(encoding)) charset ??= encoding;
    else bytes = decompress(bytes, encoding, maxSize);
  }
  const payload = fromBytes(bytes, format, charset, integers);
  // A handler may write into its payload, and a retry or a dead letter needs the message as it came.
  return payload === body ? Buffer.from(body) : payload;
}

/** In the order in which they are undone. */
function encodingsOf(contentEncoding = ''): string[] {
  if (contentEncoding.length > MAX_ENCODING_LENGTH) {
    throw new DecodeError(`The payload's content encoding is longer than ${MAX_ENCODING_LENGTH} characters`);
  }
  const names = contentEncoding
    .toLowerCase()
    .split(',')
    .map((name) => name.trim());
  if (names.length > MAX_ENCODINGS)
    throw new DecodeError(`The payload has more than ${MAX_ENCODINGS} content encodings`);
  // Asking whether an empty name is a charset would cost every such message an exception.
  return names.filter(Boolean).reverse();
}

function fromBytes(bytes: Buffer, format: Format, charset: string | undefined, integers: IntegerReading): unknown {
  if (format === 'bytes') return bytes;
  if (format === 'unknown' && charset === undefined) return fromUnlabelled(bytes, integers);
  return fromText(decodeText(bytes, charset), format, integers);
}

function formatOf(mediaType: string): Format {
  if (mediaType === '') return 'unknown';
  if (JSON_TYPES.test(mediaType)) return 'json';
  return TEXT_TYPES.test(mediaType) ? 'text' : 'bytes';
}

function fromText(text: string, format: Format, integers: IntegerReading): unknown {
  if (format === 'text' || format === 'bytes') return text;
  try {
    return parseJson(text, integers);
  } catch (error) {
    if (error instanceof DecodeError) throw error;
    if (format === 'unknown' && !/^\s*[{[]/.test(text)) return text;
    // The parser's message may quote the payload, which does not belong in a log.
    const position = /position \d+/.exec(reasonOf(error))?.[0];
    const label =
      format === 'json'
        ? ''
        : ' It has no content type, and begins like JSON; send text as text/plain, or take bytes with @AmqpConsumer({ raw: true }).';
    throw new DecodeError(`The payload is not valid JSON${position ? ` at ${position}` : ''}.${label}`);
  }
}

function fromUnlabelled(bytes: Buffer, integers: IntegerReading): unknown {
  let text: string;
  try {
    text = decodeText(bytes, undefined);
  } catch (error) {
    // JSON in a legacy code page: which one cannot be told.
    if (/^\s*(\{\s*"|\[\s*["{])/.test(bytes.toString('latin1', 0, 64))) throw error;
    return bytes;
  }
  if (text === '' || (NOT_TEXT.test(text) && !isJson(text))) return bytes;
  // Nearly any bytes read as UTF-16, so without a byte-order mark only JSON and XML count as such.
  const isGuessed = bytes[0] === 0 || bytes[1] === 0;
  return isGuessed && !/^\s*[{["<]/.test(text) ? bytes : fromText(text, 'unknown', integers);
}

/** JSON leaves the control characters from U+007F to U+009F unescaped in its strings (RFC 8259, 7). */
function isJson(text: string): boolean {
  return /^\s*[{["]/.test(text) && tryReading((): unknown => JSON.parse(text)) !== undefined;
}

function decompress(bytes: Buffer, encoding: string, maxSize: number): Buffer {
  if (encoding === 'identity' || encoding === 'binary') return bytes;
  const options = { maxOutputLength: Math.min(maxSize, constants.MAX_LENGTH) };
  const hasZlibHeader = bytes.length >= 2 && (bytes[0] & 0x0f) === 8 && bytes.readUInt16BE(0) % 31 === 0;
  try {
    if (encoding === 'gzip' || encoding === 'x-gzip') return gunzipSync(bytes, options);
    // .NET's DeflateStream writes no zlib header.
    if (encoding === 'deflate') return hasZlibHeader ? inflateSync(bytes, options) : inflateRawSync(bytes, options);
    if (encoding === 'br') return brotliDecompressSync(bytes, options);
  } catch (cause) {
    const isTooLarge = (cause as { code?: string }).code === 'ERR_BUFFER_TOO_LARGE';
    const problem = isTooLarge
      ? `expands beyond maxMessageSize, ${maxSize} bytes`
      : `is not valid ${encoding}: ${reasonOf(cause)}`;
    throw new DecodeError(`The payload ${problem}`, { cause });
  }
  throw new DecodeError(`The payload's content encoding ${quoted(encoding)} is not supported. Use gzip, deflate or br`);
}
