import type { AmqpType } from '../codec/format-codes.js';

/** A restricted type whose values on the wire are the positions of these names. */
export interface Choice {
  type: 'boolean' | 'ubyte' | 'uint';
  names: readonly string[];
}

/** `symbols` is one symbol or an array of them, `fields` a map with symbol keys, a list of kinds a nested composite. */
export type FieldType = AmqpType | 'symbols' | 'fields' | Choice | readonly string[];

export interface Field {
  name: string;
  type: FieldType;
  mandatory?: boolean;
  /** What an absent field means. */
  default?: unknown;
}

export interface Schema {
  kind: string;
  code: number;
  fields: readonly Field[];
}

const required = (name: string, type: FieldType): Field => ({ name, type, mandatory: true });
const optional = (name: string, type: FieldType, value?: unknown): Field => ({ name, type, default: value });
const schema = (kind: string, code: number, ...fields: Field[]): Schema => ({ kind, code, fields });

const UINT_MAX = 0xffffffff;
const ROLE: Choice = { type: 'boolean', names: ['sender', 'receiver'] };
const SENDER_SETTLE_MODE: Choice = { type: 'ubyte', names: ['unsettled', 'settled', 'mixed'] };
export const RECEIVER_SETTLE_MODE: Choice = { type: 'ubyte', names: ['first', 'second'] };
const OUTCOMES = ['accepted', 'rejected', 'released', 'modified'];
export const DELIVERY_STATES = [...OUTCOMES, 'received', 'declared', 'transactional-state'];
const ERROR = optional('error', ['error']);
const EXTENSIONS = [
  optional('offeredCapabilities', 'symbols'),
  optional('desiredCapabilities', 'symbols'),
  optional('properties', 'fields'),
];
const TERMINUS = [
  optional('address', 'string'),
  optional('durable', { type: 'uint', names: ['none', 'configuration', 'unsettled-state'] }, 'none'),
  optional('expiryPolicy', 'symbol', 'session-end'),
  optional('timeout', 'uint', 0),
  optional('dynamic', 'boolean', false),
  optional('dynamicNodeProperties', 'fields'),
];

/** The composite types that appear in frames, with their fields in wire order. */
export const SCHEMAS: readonly Schema[] = [
  schema(
    'open',
    0x10,
    required('containerId', 'string'),
    optional('hostname', 'string'),
    optional('maxFrameSize', 'uint', UINT_MAX),
    optional('channelMax', 'ushort', 0xffff),
    optional('idleTimeOut', 'uint'),
    optional('outgoingLocales', 'symbols'),
    optional('incomingLocales', 'symbols'),
    ...EXTENSIONS,
  ),
  schema(
    'begin',
    0x11,
    optional('remoteChannel', 'ushort'),
    required('nextOutgoingId', 'uint'),
    required('incomingWindow', 'uint'),
    required('outgoingWindow', 'uint'),
    optional('handleMax', 'uint', UINT_MAX),
    ...EXTENSIONS,
  ),
  schema(
    'attach',
    0x12,
    required('name', 'string'),
    required('handle', 'uint'),
    required('role', ROLE),
    optional('sndSettleMode', SENDER_SETTLE_MODE, 'mixed'),
    optional('rcvSettleMode', RECEIVER_SETTLE_MODE, 'first'),
    optional('source', ['source']),
    optional('target', ['target', 'coordinator']),
    optional('unsettled', 'map'),
    optional('incompleteUnsettled', 'boolean', false),
    optional('initialDeliveryCount', 'uint'),
    optional('maxMessageSize', 'ulong'),
    ...EXTENSIONS,
  ),
  schema(
    'flow',
    0x13,
    optional('nextIncomingId', 'uint'),
    required('incomingWindow', 'uint'),
    required('nextOutgoingId', 'uint'),
    required('outgoingWindow', 'uint'),
    optional('handle', 'uint'),
    optional('deliveryCount', 'uint'),
    optional('linkCredit', 'uint'),
    optional('available', 'uint'),
    optional('drain', 'boolean', false),
    optional('echo', 'boolean', false),
    optional('properties', 'fields'),
  ),
  schema(
    'transfer',
    0x14,
    required('handle', 'uint'),
    optional('deliveryId', 'uint'),
    optional('deliveryTag', 'binary'),
    optional('messageFormat', 'uint'),
    optional('settled', 'boolean'),
    optional('more', 'boolean', false),
    optional('rcvSettleMode', RECEIVER_SETTLE_MODE),
    optional('state', DELIVERY_STATES),
    optional('resume', 'boolean', false),
    optional('aborted', 'boolean', false),
    optional('batchable', 'boolean', false),
  ),
  schema(
    'disposition',
    0x15,
    required('role', ROLE),
    required('first', 'uint'),
    optional('last', 'uint'),
    optional('settled', 'boolean', false),
    optional('state', DELIVERY_STATES),
    optional('batchable', 'boolean', false),
  ),
  schema('detach', 0x16, required('handle', 'uint'), optional('closed', 'boolean', false), ERROR),
  schema('end', 0x17, ERROR),
  schema('close', 0x18, ERROR),
  schema('error', 0x1d, required('condition', 'symbol'), optional('description', 'string'), optional('info', 'fields')),
  schema('received', 0x23, required('sectionNumber', 'uint'), required('sectionOffset', 'ulong')),
  schema('accepted', 0x24),
  schema('rejected', 0x25, ERROR),
  schema('released', 0x26),
  schema(
    'modified',
    0x27,
    optional('deliveryFailed', 'boolean'),
    optional('undeliverableHere', 'boolean'),
    optional('messageAnnotations', 'fields'),
  ),
  schema(
    'source',
    0x28,
    ...TERMINUS,
    optional('distributionMode', 'symbol'),
    optional('filter', 'fields'),
    optional('defaultOutcome', OUTCOMES),
    optional('outcomes', 'symbols'),
    optional('capabilities', 'symbols'),
  ),
  schema('target', 0x29, ...TERMINUS, optional('capabilities', 'symbols')),
  schema('coordinator', 0x30, optional('capabilities', 'symbols')),
  schema('declared', 0x33, required('txnId', 'binary')),
  schema('transactional-state', 0x34, required('txnId', 'binary'), optional('outcome', OUTCOMES)),
  schema('sasl-mechanisms', 0x40, required('saslServerMechanisms', 'symbols')),
  schema(
    'sasl-init',
    0x41,
    required('mechanism', 'symbol'),
    optional('initialResponse', 'binary'),
    optional('hostname', 'string'),
  ),
  schema('sasl-challenge', 0x42, required('challenge', 'binary')),
  schema('sasl-response', 0x43, required('response', 'binary')),
  schema(
    'sasl-outcome',
    0x44,
    required('code', { type: 'ubyte', names: ['ok', 'auth', 'sys', 'sys-perm', 'sys-temp'] }),
    optional('additionalData', 'binary'),
  ),
];

export const SCHEMA_BY_KIND: ReadonlyMap<string, Schema> = new Map(SCHEMAS.map((entry) => [entry.kind, entry]));

/** By descriptor code and by descriptor name. */
export const SCHEMA_BY_DESCRIPTOR: ReadonlyMap<number | string, Schema> = new Map(
  SCHEMAS.flatMap((entry): [number | string, Schema][] => [
    [entry.code, entry],
    [`amqp:${entry.kind}:list`, entry],
  ]),
);
