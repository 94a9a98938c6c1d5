import { deepStrictEqual, ok } from 'node:assert';
import { brotliCompressSync, constants, deflateRawSync, deflateSync, gzipSync } from 'node:zlib';
import { DecodeError, decodeValues } from '../../../lib/engine/index.js';
import { decodePayload } from '../../../lib/payload/payload-decoder.js';
import { accepts } from '../checks.mjs';
import { mutateBytes, mutateText } from '../mutations.mjs';
import { Wire } from '../wire.mjs';

const MAX_SIZE = 65_536;
const NUMBERS = ['0', '-0', '1.5', '1e400', '9007199254740991', '9007199254740993', '-18446744073709551617'];
const SCALARS = [...NUMBERS, '12345678901234567890.5', '9'.repeat(1001), 'true', 'null'];
const STRINGS = ['""', '"a"', '"__proto__"', '"caf\u00e9"', '"\\"\\\\"', '": 90071992547409930"', '"\\ud800"'];
const JSON_TOKENS = [...'{}[]:,"\\-.e9', '\ufeff', ...NUMBERS];
const MEDIA_TYPES = ['application/json', 'Text/JSON', 'application/x+json', 'text/plain', 'text/xml', 'image/png', ''];
const CHARSETS = {
  'utf-8': (text) => Buffer.from(text),
  UTF8: (text) => Buffer.from(`\ufeff${text}`),
  'utf-16': (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  'utf-16le': (text) => Buffer.from(text, 'utf16le'),
  'utf-16be': (text) => Buffer.from(text, 'utf16le').swap16(),
  latin_1: (text) => Buffer.from(text, 'latin1'),
  'windows-1252': (text) => Buffer.from(text, 'latin1'),
};
const CHARSET_NAMES = [...Object.keys(CHARSETS), 'utf-32', 'shift_jis', 'gb18030', 'iso-2022-jp', 'replacement', 'x'];
const CHEAP = { level: 1, memLevel: 1, windowBits: 9, chunkSize: 256, params: { [constants.BROTLI_PARAM_QUALITY]: 0 } };
const COMPRESSIONS = [
  ['gzip', gzipSync],
  ['deflate', deflateSync],
  ['deflate', deflateRawSync],
  ['br', brotliCompressSync],
];

function json(dice, depth) {
  if (depth === 0 || dice.oneIn(4)) return dice.pick(dice.oneIn(2) ? SCALARS : STRINGS);
  if (dice.oneIn(500)) return `${'['.repeat(20_000)}${dice.pick(SCALARS)}${']'.repeat(20_000)}`;
  if (dice.oneIn(2)) return `[${dice.some(3, () => json(dice, depth - 1))}]`;
  return `{${dice.some(3, () => `${dice.pick(STRINGS)}: ${json(dice, depth - 1)}`)}}`;
}

function encoded(dice, text) {
  const charset = dice.oneIn(2) ? 'utf-8' : dice.pick(Object.keys(CHARSETS));
  const label = dice.oneIn(8) ? dice.pick(CHARSET_NAMES) : charset;
  let body = dice.oneIn(500)
    ? Buffer.alloc(MAX_SIZE - 1 + dice.below(3), ' ')
    : mutateBytes(dice, CHARSETS[charset](text));
  const encodings = dice.oneIn(8) ? [label] : [];
  while (dice.oneIn(6)) {
    const [name, compress] = dice.pick(COMPRESSIONS);
    body = mutateBytes(dice, compress(body, CHEAP));
    encodings.push(dice.oneIn(12) ? dice.pick(['identity', 'zstd', 'GZIP', 'br']) : name);
  }
  const type = dice.pick(MEDIA_TYPES) + (dice.oneIn(2) ? '' : `; charset=${label}`);
  return {
    body,
    contentType: (dice.oneIn(4) ? mutateText(dice, type, [...';="+/', 'charset=']) : type) || undefined,
    contentEncoding:
      (dice.oneIn(4) ? mutateText(dice, encodings.join(', '), [',', 'gzip']) : encodings.join()) || undefined,
  };
}

export function generate(dice) {
  const bigIntegers = dice.pick(['bigint', 'string', 'rounded']);
  if (dice.oneIn(10)) return { bigIntegers, amqpValue: new Wire(dice, 2 ** 30).any() };
  const text = mutateText(dice, json(dice, 3), JSON_TOKENS);
  return {
    bigIntegers,
    ...(dice.oneIn(6) ? { body: text, contentType: dice.pick(MEDIA_TYPES) } : encoded(dice, text)),
  };
}

/** The scalars of a payload in order, with each integer as the nearest number. */
function roundedScalarsOf(payload) {
  const scalars = [];
  for (const open = [payload]; open.length > 0;) {
    const value = open.pop();
    if (typeof value === 'object' && value !== null && !Buffer.isBuffer(value)) {
      for (const entry of Object.entries(value)) open.push(...entry);
    } else scalars.push(typeof value === 'bigint' ? Number(value) : value);
  }
  return scalars;
}

export function check({ bigIntegers, amqpValue, ...message }) {
  return accepts([DecodeError], () => {
    if (amqpValue) [message.body] = decodeValues(amqpValue);
    const payload = decodePayload(message, MAX_SIZE, bigIntegers === 'rounded' ? { onRounded() {} } : bigIntegers);
    if (Buffer.isBuffer(payload))
      ok(payload.length <= Math.max(MAX_SIZE, message.body.length ?? 0), 'It expanded too far');
    // Exact integers must be the only difference from what JSON.parse reads.
    if (bigIntegers === 'bigint')
      deepStrictEqual(roundedScalarsOf(payload), roundedScalarsOf(decodePayload(message, MAX_SIZE)));
  });
}
