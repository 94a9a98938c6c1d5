import { readFileSync } from 'node:fs';
import { createSecureContext, type ConnectionOptions as TlsOptions } from 'node:tls';
import { ConfigurationError, connect, type BrokerOptions, type Connection, type DialectName } from '../client/index.js';
import { parseBrokerUrl } from '../client/internal.js';
import { reasonOf } from '../codec/printable.js';
import { ignore } from '../timing/waiting.js';
import { wholeNumber } from './arguments.js';
import type { Values } from './command.js';
import { CommandError, ExitCode, usageError } from './exit-codes.js';

const DEFAULT_TIMEOUT = 30_000;

/** The options of every command that talks to a broker. */
export const BROKER_OPTIONS = {
  json: { help: 'Prints JSON, for scripts' },
  url: { value: 'URL', help: 'The broker. Default: AMQP_URL, which keeps a password out of the process list' },
  ca: { value: 'FILE', help: "TLS: the authority that signed the broker's certificate, as PEM" },
  cert: { value: 'FILE', help: 'TLS: a client certificate, as PEM' },
  key: { value: 'FILE', help: 'TLS: its private key. If that is encrypted, set AMQP_KEY_PASSPHRASE' },
  servername: { value: 'NAME', help: "TLS: the name in the broker's certificate. Default: the URL's host" },
  insecure: { help: "TLS: does not verify the broker's certificate" },
  dialect: { value: 'NAME', help: 'The kind of broker. Default: detected' },
  timeout: { value: 'MS', help: 'How long to wait for each answer. Default: 30000' },
} as const;

type BrokerValues = Values<typeof BROKER_OPTIONS>;
type Settings = Pick<BrokerOptions, 'declare' | 'replyQueue'>;

export const timeoutOf = ({ timeout }: BrokerValues): number => wholeNumber('timeout', timeout) ?? DEFAULT_TIMEOUT;

/** Runs `work` on a connection that is not made again: whoever typed the command should hear of a failure at once. */
export async function withBroker(
  values: BrokerValues,
  settings: Settings,
  work: (connection: Connection) => Promise<void>,
): Promise<void> {
  const connection = await open(values, settings);
  try {
    await work(connection);
  } catch (error) {
    throw connection.error ? new CommandError(ExitCode.unreachable, reasonOf(connection.error)) : error;
  } finally {
    await connection.close();
  }
}

async function open(values: BrokerValues, settings: Settings): Promise<Connection> {
  const url = values.url ?? process.env.AMQP_URL;
  if (!url) throw usageError('No broker is named. Give --url, or set AMQP_URL.');
  const timeout = timeoutOf(values);
  try {
    return await connect({
      url,
      ...settings,
      tls: tlsOf(values, url),
      dialect: values.dialect as DialectName | undefined,
      connectTimeout: timeout,
      operationTimeout: timeout,
      sendTimeout: timeout,
      shutdownTimeout: timeout,
      errorPolicy: { maxRetries: 0 },
      onError: ignore,
    });
  } catch (error) {
    if (error instanceof CommandError) throw error;
    throw new CommandError(
      error instanceof ConfigurationError ? ExitCode.usage : ExitCode.unreachable,
      reasonOf(error),
    );
  }
}

function tlsOf({ ca, cert, key, servername, insecure }: BrokerValues, url: string): TlsOptions | undefined {
  if ([ca, cert, key, servername, insecure].every((value) => value === undefined)) return undefined;
  if (!parseBrokerUrl(url).isSecure) throw usageError('The TLS options need an amqps:// or wss:// URL.');
  if ((cert === undefined) !== (key === undefined)) throw usageError('--cert and --key go together.');
  const files = { ca: read('ca', ca), cert: read('cert', cert), key: read('key', key) };
  const secrets = { ...files, passphrase: process.env.AMQP_KEY_PASSPHRASE };
  try {
    createSecureContext(secrets);
  } catch (error) {
    throw usageError(`--cert and --key cannot be used: ${reasonOf(error)}. Check them, and AMQP_KEY_PASSPHRASE.`);
  }
  return { ...secrets, ...(servername && { servername }), ...(insecure && { rejectUnauthorized: false }) };
}

function read(option: string, path: string | undefined): Buffer | undefined {
  try {
    return path === undefined ? undefined : readFileSync(path);
  } catch (error) {
    throw usageError(`The file of --${option} cannot be read: ${reasonOf(error)}`);
  }
}
