import { TextDecoder } from 'node:util';
import { DecodeError } from '../codec/errors.js';
import { quoted } from '../codec/printable.js';

const BYTE_ORDER_MARKS: [string, Buffer][] = [
  ['utf-32le', Buffer.from([0xff, 0xfe, 0, 0])],
  ['utf-32be', Buffer.from([0, 0, 0xfe, 0xff])],
  ['utf-8', Buffer.from([0xef, 0xbb, 0xbf])],
  ['utf-16le', Buffer.from([0xff, 0xfe])],
  ['utf-16be', Buffer.from([0xfe, 0xff])],
];

function decoderFor(charset: string): TextDecoder | undefined {
  try {
    return new TextDecoder(
      charset.replace(/^(latin)[-_]|^(utf)_?(?=\d)/i, (_, latin?: string) => latin ?? 'utf-'),
      { fatal: true },
    );
  } catch {
    return undefined;
  }
}

export const isCharset = (name: string): boolean => decoderFor(name) !== undefined;

/** JSON and XML begin with an ASCII character, so in UTF-16 one of the first two bytes is zero. */
function utf16OrderOf(bytes: Buffer): string | undefined {
  if (bytes.length < 2 || bytes.length % 2 !== 0 || (bytes[0] === 0) === (bytes[1] === 0)) return undefined;
  return bytes[0] === 0 ? 'utf-16be' : 'utf-16le';
}

/** Decodes text by its byte-order mark, else its declared charset, else as Unicode. It never substitutes a character. */
export function decodeText(bytes: Buffer, declared: string | undefined): string {
  const marked = BYTE_ORDER_MARKS.find(([, mark]) => bytes.subarray(0, mark.length).equals(mark))?.[0];
  const isOrderUnsaid = declared === undefined || /^utf-?16$/i.test(declared);
  const charset = marked ?? (isOrderUnsaid ? (utf16OrderOf(bytes) ?? (declared && 'utf-16be')) : declared) ?? 'utf-8';
  const decoder = decoderFor(charset);
  if (!decoder) throw new DecodeError(`The payload's charset ${quoted(charset)} is not supported. Send UTF-8`);
  try {
    // In stream mode Node uses its full converter, which alone gets windows-1252 right on every version.
    return decoder.decode(bytes, { stream: true }) + decoder.decode();
  } catch {
    throw new DecodeError(
      `The payload is not valid ${decoder.encoding}. Send UTF-8, or declare the charset in the content type`,
    );
  }
}
