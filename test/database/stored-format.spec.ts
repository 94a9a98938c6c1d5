// Layout 1, as it is in users' databases. Never change what this expects: a change needs a new layout.
import { createHash } from 'node:crypto';
import { expect, test } from '@jest/globals';
import { Uuid } from '../../lib/client/index.js';
import { tableSql } from '../../lib/database/index.js';
import { consumerPrefix, madeUpRowId, rowIdOf } from '../../lib/database/table/row-id.js';
import { decodeOutputs, decodeReplies, encodeOutputs, encodeReplies } from '../../lib/database/table/stored-outputs.js';

const sha256 = (text: string) => createHash('sha256').update(text).digest('hex');
const oneLine = (statements: string[]) => statements.map((statement) => statement.replace(/\s+/g, ' '));
const bytes = (hex: string) => Buffer.from(hex.replaceAll(' ', ''), 'hex');

test('the table on PostgreSQL', () => {
  expect(oneLine(tableSql('postgres'))).toEqual([
    'CREATE TABLE "amqp_messages" ( id bytea PRIMARY KEY, connection text NOT NULL, claim text, handled_at timestamptz, outputs bytea, replies bytea, due_at timestamptz, refusals integer NOT NULL DEFAULT 0, set_aside bytea )',
    'CREATE INDEX "amqp_messages_handled" ON "amqp_messages" (connection, handled_at) WHERE due_at IS NULL AND handled_at IS NOT NULL',
    'CREATE INDEX "amqp_messages_due" ON "amqp_messages" (connection, due_at) WHERE due_at IS NOT NULL',
    `COMMENT ON TABLE "amqp_messages" IS 'nestjs-amqp10 layout 1'`,
  ]);
});

test('the table on MySQL', () => {
  expect(oneLine(tableSql('mysql'))).toEqual([
    "CREATE TABLE `amqp_messages` ( id varbinary(73) PRIMARY KEY, connection varbinary(255) NOT NULL, claim varbinary(32), handled_at datetime(3), outputs longblob, replies longblob, due_at datetime(3), refusals integer NOT NULL DEFAULT 0, set_aside blob, INDEX due (connection, due_at, handled_at) ) ENGINE = InnoDB COMMENT = 'nestjs-amqp10 layout 1'",
  ]);
});

test.each([
  [{ queue: 'q', type: 'classic', selector: 'a = 1' }, '["default","q",null,null,null,null,"p"]'],
  [{ topic: 't', exchange: 'x', subscription: 's' }, '["default",null,"t","x","s",null,"p"]'],
  [{ address: '/a' }, '["default",null,null,null,null,"/a","p"]'],
] as const)("the consumer's part of an id, for %j", (address, json) => {
  expect(consumerPrefix('default', address, 'p')).toBe(sha256(json).slice(0, 16));
});

test.each([
  ['text', 'aÄ', '7361c384'],
  ['a lone surrogate', '\ud800', '7700d8'],
  ['a number', 12, '6e3132'],
  ['a bigint', 12n, '6e3132'],
  ['a uuid', new Uuid('123e4567-e89b-12d3-a456-426614174000'), '75123e4567e89b12d3a456426614174000'],
  ['bytes', Buffer.from([0, 255]), '6200ff'],
  ['64 bytes', 'a'.repeat(64), `73${'61'.repeat(64)}`],
  ['65 bytes', 'a'.repeat(65), `53${sha256('a'.repeat(65))}`],
])("the message's part of an id, for %s", (_, id, hex) => {
  expect(rowIdOf('', id)).toBe(hex);
});

test('the id of a transaction outside a handler', () => {
  expect(madeUpRowId(0x0102030405)).toMatch(/^0{16}74000102030405[\da-f]{24}$/);
});

test('outputs', () => {
  const outputs = [
    { pattern: 'p', address: { queue: 'q' }, message: bytes('00537740'), deliverAt: undefined },
    { pattern: 'p', address: { topic: 't' }, message: bytes('00537741'), deliverAt: new Date(256) },
  ];
  const stored = bytes(
    'c0 18 04 a10170 c10b02 a1057175657565 a10171 a00400537740 40' +
      'c0 20 04 a10170 c10b02 a105746f706963 a10174 a00400537741 830000000000000100',
  );
  expect([encodeOutputs(outputs), decodeOutputs(stored)]).toEqual([stored, outputs]);
});

test('replies', () => {
  const [replies, stored] = [[bytes('00537740'), bytes('00537741')], bytes('a00400537740 a00400537741')];
  expect([encodeReplies(replies), decodeReplies(stored)]).toEqual([stored, replies]);
});
