import { once } from 'node:events';
import { connect as connectTcp, isIP, type Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { connect as connectTls } from 'node:tls';
import { reasonOf } from '../../codec/printable.js';
import { ConnectionError } from '../../engine/errors.js';
import { PROTOCOL_MISMATCH } from '../../frames/protocol-header.js';
import { ignore } from '../../timing/waiting.js';
import { ConfigurationError } from '../errors.js';
import type { BrokerUrl } from '../options/broker-url.js';
import { withDefaults } from '../options/option-rules.js';
import type { Settings } from '../options/settings.js';
import { readInPlace, type RoomFinder } from './socket-reads.js';

const CERTIFICATE_CODES = /CERT|SELF_SIGNED|UNABLE_TO_(GET|VERIFY)|UNKNOWN_CA/;
const NOT_TLS_CODES = /WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG/;

/** Opens the byte stream to a broker: TCP, TLS, WebSocket or the user's own. The signal destroys it, also later. */
export async function openByteStream(
  url: BrokerUrl,
  settings: Settings,
  signal: AbortSignal,
  findRoom: RoomFinder,
): Promise<Duplex> {
  const { host, port, scheme } = url;
  const own = (stream: Duplex): Duplex => {
    stream.on('error', ignore);
    if (signal.aborted) stream.destroy();
    else signal.addEventListener('abort', () => stream.destroy());
    return stream;
  };
  if (settings.createStream) return own(await settings.createStream({ host, port }));
  // An option that is undefined would replace its default, here or in Node.
  const tls = withDefaults(settings.tls, {});
  if (scheme === 'ws' || scheme === 'wss') {
    const ws = await loadWs();
    const options = { ...(tls as object), perMessageDeflate: false };
    const socket = new ws.WebSocket(`${url.toString()}${url.parts.path ?? ''}`, 'amqp', options);
    const stream = own(ws.createWebSocketStream(socket));
    await once(socket, 'open', { signal });
    return stream;
  }
  // SNI takes names only.
  const servername = isIP(host) ? undefined : host;
  const target = { host, port, onread: readInPlace(findRoom, (chunk) => socket.emit('data', chunk)) };
  const socket: Socket = url.isSecure ? connectTls({ servername, ...tls, ...target }) : connectTcp(target);
  own(socket.setNoDelay(true));
  await once(socket, url.isSecure ? 'secureConnect' : 'connect', { signal });
  return socket;
}

async function loadWs(): Promise<typeof import('ws')> {
  // A bundler passes over a missing package only if its import stands in a try block.
  try {
    return await import('ws');
  } catch (cause) {
    throw new ConfigurationError('A ws:// or wss:// URL needs the package ws: npm install ws', { cause });
  }
}

/** Explains an error of the stream, and keeps it as the cause. */
export function streamError(url: BrokerUrl, cause: unknown, wasOpen: boolean): ConnectionError {
  const { code } = (cause ?? {}) as { code?: unknown };
  const failure = `${wasOpen ? 'Lost the connection to' : 'Cannot connect to'} ${url.toString()}`;
  if (NOT_TLS_CODES.test(String(code))) {
    const fix = 'Use an amqp:// URL, or the TLS port (usually 5671)';
    return new ConnectionError(`${failure}: the port does not speak TLS. ${fix}`, {
      cause,
      condition: PROTOCOL_MISMATCH,
    });
  }
  let fix = wasOpen ? '' : '. Check the host and the port, and that the broker is running';
  if (isCertificateFault(code)) fix = ". Check the host name and the certificates; tls.ca takes a private CA's";
  return new ConnectionError(`${failure}: ${reasonOf(cause)}${fix}`, { cause });
}

export function isCertificateFault(code: unknown): boolean {
  return typeof code === 'string' && CERTIFICATE_CODES.test(code);
}
