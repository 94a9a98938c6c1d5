import { connect, type NetConnectOpts, type Socket } from 'node:net';
import { ignore } from '../../timing/waiting.js';

const CANCEL_REQUEST = 80_877_102;
const PATIENCE = 10_000;

/** What a client of pg knows of its session. Those of other drivers have none of it. */
interface PgSession {
  processID?: number;
  secretKey?: number;
  readyForQuery?: boolean;
  host?: string;
  port?: number;
  connection?: { stream?: Partial<Socket> };
}

/** The server that the client has reached, since its host name may stand for several. */
function serverOf({ connection, host, port }: PgSession): NetConnectOpts | undefined {
  const { remoteAddress, remotePort } = connection?.stream ?? {};
  if (remoteAddress && remotePort) return { host: remoteAddress, port: remotePort };
  return host?.startsWith('/') ? { path: `${host}/.s.PGSQL.${port}` } : undefined;
}

/**
 * Asks PostgreSQL to end the statement of a client that is about to be closed. A session that waits for a lock does not
 * notice the close, so each try would leave one more behind, until the server takes no connection from anyone.
 */
export function cancelPgStatement(client: object): void {
  const { processID, secretKey, readyForQuery } = client as PgSession;
  if (readyForQuery || typeof processID !== 'number' || typeof secretKey !== 'number') return;
  const server = serverOf(client);
  if (!server) return;
  const request = Buffer.alloc(16);
  for (const [index, word] of [request.length, CANCEL_REQUEST, processID, secretKey].entries())
    request.writeInt32BE(word | 0, 4 * index);
  const socket = connect(server).on('error', ignore).unref();
  // The server closes it, without an answer.
  socket.setTimeout(PATIENCE, () => socket.destroy()).resume();
  socket.write(request);
}
