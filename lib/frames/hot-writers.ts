// Transfer, disposition and flow go with every message, so their common forms are written without a schema.
import { Code } from '../codec/format-codes.js';
import type { ValueWriter } from '../codec/value-writer.js';
import { writeComposite } from './composite.js';
import { ENCODED_ACCEPTED } from './hot-readers.js';
import type { DeliveryState, Disposition, Flow, Transfer } from './performatives.js';

function uint(writer: ValueWriter, value: number | undefined): void {
  if (value === undefined) writer.uint8(Code.null);
  else writer.uint(value);
}

function state(writer: ValueWriter, value: DeliveryState | undefined): void {
  if (value === undefined) writer.uint8(Code.null);
  else if (value.kind === 'accepted') writer.uint32(ENCODED_ACCEPTED);
  else writeComposite(writer, value.kind, value);
}

export function writeTransfer(writer: ValueWriter, transfer: Transfer): void {
  const { deliveryTag, settled, rcvSettleMode, resume, aborted, batchable } = transfer;
  writer.descriptor(0x14);
  const mark = writer.beginCompound();
  writer.uint(transfer.handle);
  uint(writer, transfer.deliveryId);
  if (typeof deliveryTag === 'number') {
    writer.uint16((Code.binary8 << 8) | 4);
    writer.uint32(deliveryTag);
  } else if (deliveryTag) {
    writer.binary(deliveryTag);
  } else {
    writer.uint8(Code.null);
  }
  uint(writer, transfer.messageFormat);
  if (settled === undefined) writer.uint8(Code.null);
  else writer.boolean(settled);
  writer.boolean(transfer.more === true);
  if (!rcvSettleMode && !transfer.state && !resume && !aborted && !batchable) {
    return writer.endCompound(Code.list8, mark, 6);
  }
  if (rcvSettleMode) writer.typed('ubyte', rcvSettleMode === 'second' ? 1 : 0);
  else writer.uint8(Code.null);
  state(writer, transfer.state);
  writer.boolean(resume === true);
  writer.boolean(aborted === true);
  writer.boolean(batchable === true);
  writer.endCompound(Code.list8, mark, 11);
}

export function writeDisposition(writer: ValueWriter, disposition: Disposition): void {
  writer.descriptor(0x15);
  const mark = writer.beginCompound();
  writer.boolean(disposition.role === 'receiver');
  writer.uint(disposition.first);
  uint(writer, disposition.last);
  writer.boolean(disposition.settled === true);
  state(writer, disposition.state);
  if (disposition.batchable) writer.boolean(true);
  writer.endCompound(Code.list8, mark, disposition.batchable ? 6 : 5);
}

export function writeFlow(writer: ValueWriter, flow: Flow): void {
  writer.descriptor(0x13);
  const mark = writer.beginCompound();
  uint(writer, flow.nextIncomingId);
  writer.uint(flow.incomingWindow);
  writer.uint(flow.nextOutgoingId);
  writer.uint(flow.outgoingWindow);
  uint(writer, flow.handle);
  uint(writer, flow.deliveryCount);
  uint(writer, flow.linkCredit);
  uint(writer, flow.available);
  writer.boolean(flow.drain === true);
  writer.boolean(flow.echo === true);
  if (flow.properties) writer.map(flow.properties, 'symbol');
  writer.endCompound(Code.list8, mark, flow.properties ? 11 : 10);
}
