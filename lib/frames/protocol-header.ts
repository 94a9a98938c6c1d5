import { ProtocolError } from './errors.js';

/** The layer that a protocol header announces. */
export type Protocol = 'amqp' | 'sasl';

export const HEADER_SIZE = 8;

/** The eight bytes that open each layer. */
export const PROTOCOL_HEADERS: Readonly<Record<Protocol, Buffer>> = {
  amqp: Buffer.from('AMQP\x00\x01\x00\x00', 'latin1'),
  sasl: Buffer.from('AMQP\x03\x01\x00\x00', 'latin1'),
};

export const PROTOCOL_MISMATCH = 'amqp:connection:protocol-mismatch';

export function readProtocolHeader(bytes: Buffer): Protocol {
  if (bytes.equals(PROTOCOL_HEADERS.amqp)) return 'amqp';
  if (bytes.equals(PROTOCOL_HEADERS.sasl)) return 'sasl';
  throw foreignProtocolError(bytes);
}

/** Says what a peer speaks, judging by its first bytes. */
export function foreignProtocolError(bytes: Buffer): ProtocolError {
  return new ProtocolError(`The peer ${describeForeign(bytes)}`, { condition: PROTOCOL_MISMATCH });
}

function describeForeign(bytes: Buffer): string {
  const text = bytes.toString('latin1');
  if (/^(HTTP\/|GET |POST |HEAD |PUT )/.test(text)) {
    return 'speaks HTTP, not AMQP 1.0. Use the AMQP port (usually 5672), or a ws:// URL for AMQP over WebSocket';
  }
  if (((bytes[0] === 0x15 || bytes[0] === 0x16) && bytes[1] === 3) || text.startsWith('AMQP\x02')) {
    return 'speaks TLS. Use an amqps:// URL';
  }
  if (text.startsWith('AMQP') && (bytes[5] !== 1 || bytes[4] === 1)) {
    return 'speaks AMQP 0-9-1 or older, not AMQP 1.0. On RabbitMQ 3, enable the plugin rabbitmq_amqp1_0';
  }
  return `does not speak AMQP 1.0: its first bytes were ${bytes.toString('hex')}`;
}
