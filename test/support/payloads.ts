import { brotliCompressSync, deflateRawSync, deflateSync, gzipSync } from 'node:zlib';
import { amqp, type Message } from '../../lib/client/index.js';

export const ORDER = { id: 7, name: 'Zoë', lines: [1.5, null, true] };
const text = JSON.stringify(ORDER);
const utf8 = Buffer.from(text);
const utf16le = Buffer.from(text, 'utf16le');
const utf16be = Buffer.from(utf16le).swap16();
const marked = (mark: number[], bytes: Buffer) => Buffer.concat([Buffer.from(mark), bytes]);
const contentType = 'application/json';

/** Ways in which other languages send ORDER. */
export const SAME_ORDER: [string, Message][] = [
  ['a JMS TextMessage', { body: text }],
  ['a string value with a JSON type and a byte-order mark', { body: `\ufeff${text}`, contentType }],
  [
    'an AMQP map',
    {
      body: new Map<unknown, unknown>([
        [amqp.symbol('id'), 7n],
        ['name', 'Zoë'],
        ['lines', [amqp.float(1.5), null, true]],
      ]),
    },
  ],
  ['a binary value', { body: utf8, bodyType: 'value', contentType }],
  [
    'several data sections, cut inside a character',
    { body: utf8, sectionLengths: [19, utf8.length - 19], contentType },
  ],
  ['no content type', { body: utf8 }],
  ['another letter case', { body: utf8, contentType: 'Application/JSON' }],
  ['a +json type', { body: utf8, contentType: 'application/cloudevents+json' }],
  ['a charset', { body: utf8, contentType: 'application/json; charset="UTF-8"' }],
  ['a charset as the content encoding', { body: utf8, contentType, contentEncoding: 'UTF-8' }],
  ['a byte-order mark', { body: marked([0xef, 0xbb, 0xbf], utf8), contentType }],
  ['UTF-16LE with a mark', { body: marked([0xff, 0xfe], utf16le), contentType }],
  ['UTF-16BE with a mark and no type', { body: marked([0xfe, 0xff], utf16be) }],
  ['UTF-16LE without a mark', { body: utf16le, contentType: 'application/json;charset=utf-16' }],
  ['UTF-16BE without a mark or charset', { body: utf16be, contentType }],
  ['declared Latin-1', { body: Buffer.from(text, 'latin1'), contentType: 'application/json; charset=ISO-8859-1' }],
  ['gzip', { body: gzipSync(utf8), contentType, contentEncoding: 'GZIP' }],
  ['deflate', { body: deflateSync(utf8), contentType, contentEncoding: 'deflate' }],
  ['raw deflate', { body: deflateRawSync(utf8), contentEncoding: 'deflate' }],
  ['brotli', { body: brotliCompressSync(utf8), contentType, contentEncoding: 'br' }],
];

export const OTHER_VALUES: [string, Message, unknown][] = [
  ['text', { body: Buffer.from('{not json'), contentType: 'text/plain' }, '{not json'],
  ['windows-1252', { body: Buffer.from([0x80]), contentType: 'text/plain; charset=windows-1252' }, '€'],
  ['XML', { body: Buffer.from('<a>é</a>'), contentType: 'application/soap+xml' }, '<a>é</a>'],
  ['unlabelled text', { body: 'hello' }, 'hello'],
  ['labelled bytes', { body: utf8, contentType: 'application/x-protobuf' }, utf8],
  ['unlabelled bytes', { body: Buffer.from([0, 1, 0xfe, 0xff]) }, Buffer.from([0, 1, 0xfe, 0xff])],
  ['a list', { body: [1n, 2n ** 60n, new Date(0)] }, [1, 2n ** 60n, '1970-01-01T00:00:00.000Z']],
  ['a sequence', { body: [1, 'a'], bodyType: 'sequence' }, [1, 'a']],
];

export const BROKEN: [string, Message, RegExp][] = [
  ['cut JSON', { body: utf8.subarray(0, 9), contentType }, /not valid JSON/],
  ['empty JSON', { body: Buffer.alloc(0), contentType }, /not valid JSON/],
  ['cut JSON without a type', { body: text.slice(0, 9) }, /begins like JSON/],
  ['undeclared Latin-1', { body: Buffer.from(text, 'latin1'), contentType }, /declare the charset/],
  ['undeclared Latin-1 without a type', { body: Buffer.from(text, 'latin1') }, /declare the charset/],
  [
    'an unknown charset',
    { body: utf8, contentType: 'application/json; charset=klingon' },
    /"klingon" is not supported/,
  ],
  ['an unknown encoding', { body: utf8, contentType, contentEncoding: 'zstd' }, /"zstd" is not supported/],
  ['broken gzip', { body: utf8, contentType, contentEncoding: 'gzip' }, /not valid gzip/],
  [
    'a gzip bomb',
    { body: gzipSync(Buffer.alloc(2_000_000, ' ')), contentType, contentEncoding: 'gzip' },
    /beyond maxMessageSize/,
  ],
  [
    'keys that collide',
    {
      body: new Map<unknown, unknown>([
        [1, 'a'],
        ['1', 'b'],
      ]),
    },
    /two keys/,
  ],
];
