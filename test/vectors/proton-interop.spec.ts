import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from '@jest/globals';
import { amqpTypeOf, decodeMessage, decodeValues, Described } from '../../lib/engine/index.js';
import { hintsOf, KEY_HINTS } from '../../lib/codec/typing.js';
import { proton } from '../support/proton.js';
import { vectorPath } from '../support/shared.js';

/** An entry of a decoded container, in the form that read_vector.py prints. */
function entry(container, key) {
  const value = container instanceof Map ? container.get(key) : container[key];
  const type = amqpTypeOf(container, key);
  if (value instanceof Described) {
    const descriptor =
      typeof value.descriptor === 'number'
        ? entry(value, 'descriptor')
        : [typeof value.descriptor === 'string' ? 'symbol' : 'ulong', String(value.descriptor)];
    return ['described', [descriptor, entry(value, 'value')]];
  }
  if (value instanceof Date) return [type, value.getTime()];
  if (Array.isArray(value)) return [type, value.map((_, index) => entry(value, index))];
  if (value instanceof Map)
    return [
      type,
      [...value.keys()].flatMap((name) => [
        [hintsOf(value, KEY_HINTS)?.get(name) ?? amqpTypeOf([name], 0), name],
        entry(value, name),
      ]),
    ];
  return [type, Buffer.isBuffer(value) ? value.toString('hex') : typeof value === 'bigint' ? String(value) : value];
}

test.each(readdirSync(vectorPath('proton-interop')))('%s reads as Proton reads it', async (name) => {
  const path = vectorPath(`proton-interop/${name}`);
  const values = decodeValues(readFileSync(path));
  expect(values.map((_, index) => entry(values, index))).toEqual(await proton('read_vector', path).result());
});

test('message.amqp is a message whose body is an encoded string', () => {
  expect(decodeValues(decodeMessage(readFileSync(vectorPath('proton-interop/message.amqp'))).body as Buffer)).toEqual([
    'hello',
  ]);
});
