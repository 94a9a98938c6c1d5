import { createHash, randomBytes } from 'node:crypto';
import type { NodeAddress, QueueAddress, RawAddress, TopicAddress } from '../../client/index.js';
import { Uuid } from '../../codec/uuid.js';

/** A row's primary key, in hexadecimal. docs/database.md describes its bytes, which are a stored format. */
export type RowId = string;

const CONSUMER_BYTES = 8;
const MAX_PLAIN_BYTES = 64;
const LONE_SURROGATE = /\p{Surrogate}/u;

const sha256 = (data: string | Uint8Array): string => createHash('sha256').update(data).digest('hex');
const hex = (data: string | Uint8Array): string => Buffer.from(data).toString('hex');

/** What the ids of one consumer's rows begin with. How its queue is declared or filtered plays no part. */
export function consumerPrefix(connection: string, node: NodeAddress, pattern: string): string {
  const { queue, topic, exchange, subscription, address } = node as Partial<QueueAddress & TopicAddress & RawAddress>;
  return sha256(JSON.stringify([connection, queue, topic, exchange, subscription, address, pattern])).slice(
    0,
    2 * CONSUMER_BYTES,
  );
}

/** A letter for the id's type, and its bytes. */
function spell(id: unknown): [string, Uint8Array] | undefined {
  // UTF-8 would turn every lone surrogate into the same character.
  if (typeof id === 'string')
    return LONE_SURROGATE.test(id) ? ['w', Buffer.from(id, 'utf16le')] : ['s', Buffer.from(id)];
  if (typeof id === 'bigint' || Number.isSafeInteger(id)) return ['n', Buffer.from(String(id))];
  if (id instanceof Uuid) return ['u', id.bytes];
  return ArrayBuffer.isView(id) ? ['b', new Uint8Array(id.buffer, id.byteOffset, id.byteLength)] : undefined;
}

/**
 * The row of a message, or `undefined` if `id` is no id. An empty one is none, as it would make all later messages
 * duplicates. Only a long id is hashed: ids that count up then stay together in the index, however large it is.
 */
export function rowIdOf(prefix: string, id: unknown): RowId | undefined {
  const [type, bytes] = spell(id) ?? [];
  if (!type || !bytes?.length) return undefined;
  return prefix + (bytes.length <= MAX_PLAIN_BYTES ? hex(type) + hex(bytes) : hex(type.toUpperCase()) + sha256(bytes));
}

/** For a transaction outside a handler. The time comes first, for the same reason. */
export function madeUpRowId(now: number): RowId {
  const time = Math.floor(now).toString(16).padStart(12, '0');
  return '00'.repeat(CONSUMER_BYTES) + hex('t') + time + randomBytes(12).toString('hex');
}
