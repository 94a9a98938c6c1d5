import { beforeAll, expect, test } from '@jest/globals';
import { TYPE_OF_CODE } from '../../lib/codec/format-codes.js';
import { SECTION_BY_NAME } from '../../lib/codec/message.js';
import { amqpTypeOf, decodeMessage, decodeValues, encodeMessage } from '../../lib/engine/index.js';
import { DECLARE, DISCHARGE } from '../../lib/engine/transaction-controller.js';
import { SCHEMAS } from '../../lib/frames/schemas.js';
import { proton } from '../support/proton.js';

let types: Record<string, any>;
beforeAll(async () => {
  types = Object.fromEntries((await proton('read_specification').result()).map((type) => [type.name, type]));
});

const camel = (name: string) => name.replace(/-(.)/g, (_, letter) => letter.toUpperCase());
const codeOf = (type) => Number(type.descriptor[0].code.split(':')[1]);
const primitiveOf = (name: string) => (types[name]?.class === 'restricted' ? primitiveOf(types[name].source) : name);

test('the format codes are those of the specification', () => {
  const theirs = Object.values(types).flatMap(({ name, encoding }) => encoding.map(({ code }) => [Number(code), name]));
  expect(Object.fromEntries([...TYPE_OF_CODE.entries()].filter(([, type]) => type))).toEqual(
    Object.fromEntries(theirs),
  );
});

test.each(SCHEMAS.map((schema) => [schema.kind, schema] as const))(
  '%s has its descriptor, field order, types, defaults and mandatory fields',
  (kind, { code, fields }) => {
    const type = types[kind];
    expect([code, `amqp:${kind}:list`]).toEqual([codeOf(type), type.descriptor[0].name]);
    expect(fields.map((field) => [field.name, field.mandatory === true, field.default?.toString()])).toEqual(
      type.field.map((field) => [camel(field.name), field.mandatory === 'true', field.default]),
    );
    for (const [index, { type: ours }] of fields.entries()) {
      const theirs = type.field[index];
      const providers = Object.values(types).filter(
        ({ name, provides }) => name === theirs.type || provides?.split(/,\s*/).includes(theirs.requires),
      );
      if (Array.isArray(ours))
        expect([...ours].sort()).toEqual(
          providers
            .map(({ name }) => name)
            .filter((name) => name !== 'declared' || ours.includes(name))
            .sort(),
        );
      else if (typeof ours === 'object')
        expect(ours).toEqual({
          type: primitiveOf(theirs.type),
          names: types[theirs.type].choice.map(({ name }) => name),
        });
      else if (theirs.multiple) expect([ours, primitiveOf(theirs.type)]).toEqual(['symbols', 'symbol']);
      else
        expect(ours === 'fields' ? 'map' : ours).toBe(
          primitiveOf(theirs.type === '*' ? providers[0].name : theirs.type),
        );
    }
  },
);

test('no composite of a frame is missing', () => {
  const composites = Object.values(types).filter((type) => type.class === 'composite');
  const elsewhere = composites
    .map(({ name }) => name)
    .filter((name) => !SCHEMAS.some(({ kind }) => kind === name) && !name.startsWith('delete-on'));
  expect(elsewhere.sort()).toEqual(['declare', 'discharge', 'header', 'properties']);
  expect([DECLARE, DISCHARGE]).toEqual(
    [types.declare, types.discharge].map((type) => ({ code: BigInt(codeOf(type)), name: type.descriptor[0].name })),
  );
});

test('the sections have their descriptors, and header and properties their fields in order', () => {
  const sections = Object.values(types).filter(({ provides }) => provides === 'section');
  expect(Object.fromEntries(SECTION_BY_NAME)).toEqual(
    Object.fromEntries(sections.map((type) => [type.descriptor[0].name, codeOf(type)])),
  );
  const samples = {
    boolean: true,
    ubyte: 1,
    uint: 2,
    binary: Buffer.from('b'),
    string: 's',
    symbol: 'y',
    timestamp: new Date(3),
  };
  for (const section of [types.header, types.properties]) {
    for (const [index, field] of section.field.entries()) {
      const type = field.type === '*' ? 'string' : primitiveOf(field.type);
      const message = { [camel(field.name)]: samples[type], body: null };
      const [{ descriptor, value }] = decodeValues(encodeMessage(message)) as any[];
      expect([
        Number(descriptor),
        value.length,
        amqpTypeOf(value, index),
        decodeMessage(encodeMessage(message)),
      ]).toEqual([codeOf(section), index + 1, type, message]);
    }
  }
});
