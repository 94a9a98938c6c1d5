// Transfer, disposition and flow come with every message, so they are read without a schema, into one shape each.
import { Code } from '../codec/format-codes.js';
import { unexpectedCode, type ValueReader } from '../codec/value-reader.js';
import { missingField, readField } from './composite.js';
import { ACCEPTED } from './performatives.js';
import type { DeliveryState, Disposition, Fields, Flow, ReceiverSettleMode, Transfer } from './performatives.js';
import { DELIVERY_STATES, RECEIVER_SETTLE_MODE } from './schemas.js';

/** The descriptor 0x24 and an empty list. */
export const ENCODED_ACCEPTED = 0x00532445;

function uint(reader: ValueReader): number | undefined {
  const code = reader.uint8();
  if (code === Code.uint) return reader.uint32();
  if (code === Code.smallUint) return reader.uint8();
  if (code === Code.uint0) return 0;
  if (code === Code.null) return undefined;
  throw unexpectedCode(code, 'uint');
}

function flag(reader: ValueReader): boolean | undefined {
  const code = reader.uint8();
  if (code === Code.false) return false;
  if (code === Code.true) return true;
  if (code === Code.null) return undefined;
  if (code === Code.boolean) return reader.uint8() !== 0;
  throw unexpectedCode(code, 'boolean');
}

function binary(reader: ValueReader): Buffer | undefined {
  const code = reader.uint8();
  if (code === Code.binary8) return reader.bytes(reader.uint8());
  if (code === Code.binary32) return reader.bytes(reader.uint32());
  if (code === Code.null) return undefined;
  throw unexpectedCode(code, 'binary');
}

function state(reader: ValueReader): DeliveryState | undefined {
  if (reader.remaining >= 4) {
    if (reader.uint32() === ENCODED_ACCEPTED) return ACCEPTED;
    reader.position -= 4;
  }
  return readField(reader, DELIVERY_STATES) as DeliveryState | undefined;
}

function mandatory<Value>(value: Value | undefined, kind: string, name: string): Value {
  if (value === undefined) throw missingField(kind, name);
  return value;
}

export function readTransfer(reader: ValueReader): Transfer {
  const count = reader.openCompound(reader.uint8(), 'list');
  const end = reader.compoundEnd;
  const transfer: Transfer = {
    kind: 'transfer',
    handle: mandatory(count > 0 ? uint(reader) : undefined, 'transfer', 'handle'),
    deliveryId: count > 1 ? uint(reader) : undefined,
    deliveryTag: count > 2 ? binary(reader) : undefined,
    messageFormat: count > 3 ? uint(reader) : undefined,
    settled: count > 4 ? flag(reader) : undefined,
    more: count > 5 && flag(reader) === true,
    rcvSettleMode: count > 6 ? (readField(reader, RECEIVER_SETTLE_MODE) as ReceiverSettleMode | undefined) : undefined,
    state: count > 7 ? state(reader) : undefined,
    resume: count > 8 && flag(reader) === true,
    aborted: count > 9 && flag(reader) === true,
    batchable: count > 10 && flag(reader) === true,
  };
  reader.closeCompound(end);
  return transfer;
}

export function readDisposition(reader: ValueReader): Disposition {
  const count = reader.openCompound(reader.uint8(), 'list');
  const end = reader.compoundEnd;
  const disposition: Disposition = {
    kind: 'disposition',
    role: mandatory(count > 0 ? flag(reader) : undefined, 'disposition', 'role') ? 'receiver' : 'sender',
    first: mandatory(count > 1 ? uint(reader) : undefined, 'disposition', 'first'),
    last: count > 2 ? uint(reader) : undefined,
    settled: count > 3 && flag(reader) === true,
    state: count > 4 ? state(reader) : undefined,
    batchable: count > 5 && flag(reader) === true,
  };
  reader.closeCompound(end);
  return disposition;
}

export function readFlow(reader: ValueReader): Flow {
  const count = reader.openCompound(reader.uint8(), 'list');
  const end = reader.compoundEnd;
  const flow: Flow = {
    kind: 'flow',
    nextIncomingId: count > 0 ? uint(reader) : undefined,
    incomingWindow: mandatory(count > 1 ? uint(reader) : undefined, 'flow', 'incomingWindow'),
    nextOutgoingId: mandatory(count > 2 ? uint(reader) : undefined, 'flow', 'nextOutgoingId'),
    outgoingWindow: mandatory(count > 3 ? uint(reader) : undefined, 'flow', 'outgoingWindow'),
    handle: count > 4 ? uint(reader) : undefined,
    deliveryCount: count > 5 ? uint(reader) : undefined,
    linkCredit: count > 6 ? uint(reader) : undefined,
    available: count > 7 ? uint(reader) : undefined,
    drain: count > 8 && flag(reader) === true,
    echo: count > 9 && flag(reader) === true,
    properties: count > 10 ? (readField(reader, 'fields') as Fields | undefined) : undefined,
  };
  reader.closeCompound(end);
  return flow;
}
