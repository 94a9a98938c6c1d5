import { expect, test } from '@jest/globals';
import { decodePayload } from '../../lib/payload/payload-decoder.js';

const read = (text: string) => decodePayload({ body: Buffer.from(text) }, Infinity);

test.each([[{ note: 'it\u0092s' }], [['a\u0085b']], ['a\u007f']])(
  'JSON without a content type is its value, whatever its strings hold: %#',
  (value) => expect(read(JSON.stringify(value))).toEqual(value),
);

test.each(['a\u007f', '{"a":"\u0001"}', '[\u0092'])('control characters make anything else bytes: %#', (text) =>
  expect(read(text)).toEqual(Buffer.from(text)),
);
