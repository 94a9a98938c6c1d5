import { DecodeError, type NodeAddress } from '../../client/index.js';
import { decodeValues, encodeValues } from '../../codec/values.js';
import { toPlainValue } from '../../payload/plain-value.js';

/** An emit that waits in a row. docs/database.md describes its bytes, which are a stored format. */
export interface StoredOutput {
  pattern: string;
  address: NodeAddress;
  /** An AMQP message, encoded. */
  message: Buffer;
  deliverAt?: Date;
}

/** `undefined` for none, which the table keeps as NULL. */
export function encodeOutputs(outputs: readonly StoredOutput[]): Buffer | undefined {
  if (outputs.length === 0) return undefined;
  return encodeValues(
    outputs.map(({ pattern, address, message, deliverAt }) => [pattern, address, message, deliverAt ?? null]),
  );
}

/** Throws DecodeError. */
export function decodeOutputs(bytes: Buffer): StoredOutput[] {
  return decodeValues(bytes).map((fields) => {
    const [pattern, address, message, deliverAt] = Array.isArray(fields) ? (fields as unknown[]) : [];
    if (typeof pattern !== 'string' || !(address instanceof Map) || !Buffer.isBuffer(message)) {
      throw new DecodeError('A stored output is not a list of a pattern, an address and a message');
    }
    return {
      pattern,
      address: toPlainValue(address) as NodeAddress,
      message,
      deliverAt: (deliverAt ?? undefined) as Date | undefined,
    };
  });
}

/** Each reply is an encoded AMQP message. */
export function encodeReplies(replies: readonly Buffer[]): Buffer | undefined {
  return replies.length === 0 ? undefined : encodeValues(replies);
}

/** Throws DecodeError. */
export function decodeReplies(bytes: Buffer | undefined): Buffer[] {
  const replies = bytes ? decodeValues(bytes) : [];
  if (!replies.every((reply) => Buffer.isBuffer(reply))) throw new DecodeError('A stored reply is not binary');
  return replies;
}
