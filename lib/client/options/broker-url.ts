import { isIP } from 'node:net';
import { ConfigurationError } from '../errors.js';
import type { Credentials } from './credentials.js';

const SCHEMES = {
  amqp: { port: 5672, isSecure: false },
  amqps: { port: 5671, isSecure: true },
  ws: { port: 80, isSecure: false },
  wss: { port: 443, isSecure: true },
};
export type Scheme = keyof typeof SCHEMES;

export interface UrlParts {
  scheme: Scheme;
  host: string;
  port?: number;
  /** The path and query of a WebSocket URL. */
  path?: string;
  /** The `hostname` of the open frame, where it is not the host. */
  virtualHost?: string;
  credentials?: Credentials;
  /** Set by a Service Bus connection string: the credentials are a shared key, to be presented as tokens. */
  usesSharedKey?: boolean;
}

/** One broker to connect to. Secrets are private fields, so that logging the object cannot show them. */
export class BrokerUrl {
  readonly scheme: Scheme;
  readonly host: string;
  readonly port: number;
  readonly #parts: UrlParts;

  constructor(parts: UrlParts) {
    this.scheme = parts.scheme;
    this.host = parts.host;
    this.port = parts.port ?? SCHEMES[parts.scheme].port;
    this.#parts = parts;
  }

  get parts(): Readonly<UrlParts> {
    return this.#parts;
  }

  get isSecure(): boolean {
    return SCHEMES[this.scheme].isSecure;
  }

  /** The URL without credentials, path or query. */
  toString(): string {
    return `${this.scheme}://${isIP(this.host) === 6 ? `[${this.host}]` : this.host}:${this.port}`;
  }
}

export const isScheme = (name: unknown): name is Scheme => typeof name === 'string' && Object.hasOwn(SCHEMES, name);

function malformed(problem: string): ConfigurationError {
  return new ConfigurationError(
    `The broker URL is malformed: ${problem}. It looks like amqp://user:password@host:5672/vhost, ` +
      'with characters such as @ : / ? # % in the user name or password percent-encoded.',
  );
}

function decoded(part: string): string {
  try {
    return decodeURIComponent(part);
  } catch {
    throw malformed('it has a % that is not followed by two hex digits');
  }
}

/** No error quotes the text, or has the parser's error as its cause: either would show the password. */
export function parseBrokerUrl(text: string): BrokerUrl {
  if (/(^|;)\s*Endpoint\s*=\s*sb:/i.test(text)) return new BrokerUrl(parseConnectionString(text));
  if (!URL.canParse(text.trim())) throw malformed('it cannot be parsed');
  const url = new URL(text.trim());
  const scheme = url.protocol.slice(0, -1);
  if (!isScheme(scheme)) throw malformed('its scheme must be amqp, amqps, ws or wss');
  if (url.hostname === '') throw malformed('it has no host');
  const isWebSocket = scheme.startsWith('ws');
  // An unescaped / ? or # in a password ends the authority early, and the "host" would then be the user name.
  if (url.hash !== '' || `${url.pathname}${url.search}`.includes('@'))
    throw malformed('it has an @ or # after the host');
  if (!isWebSocket && url.search !== '') throw malformed('it has a query; pass options beside the URL instead');
  const vhost = isWebSocket ? '' : decoded(url.pathname.slice(1));
  const hasLogin = url.username !== '' || url.password !== '';
  return new BrokerUrl({
    scheme,
    host: url.hostname.replace(/^\[|\]$/g, ''),
    port: url.port === '' ? undefined : Number(url.port),
    path: isWebSocket ? url.pathname + url.search : undefined,
    virtualHost: vhost === '' ? undefined : `vhost:${vhost}`,
    credentials: hasLogin ? { username: decoded(url.username), password: decoded(url.password) } : undefined,
  });
}

/** Reads the connection string of Azure Service Bus. */
function parseConnectionString(text: string): UrlParts {
  const fields = new Map<string, string>();
  for (const part of text.split(';')) {
    const [name, ...value] = part.split('=');
    fields.set(name.trim().toLowerCase(), value.join('=').trim());
  }
  const endpoint = fields.get('endpoint')!;
  const [username, password, token] = ['sharedaccesskeyname', 'sharedaccesskey', 'sharedaccesssignature'].map((name) =>
    fields.get(name),
  );
  if (!URL.canParse(endpoint) || new URL(endpoint).hostname === '' || !(token || (username && password))) {
    throw new ConfigurationError(
      'The Service Bus connection string is malformed. It needs Endpoint=sb://<host>/ and either ' +
        'SharedAccessKeyName with SharedAccessKey, or SharedAccessSignature',
    );
  }
  const { hostname, port } = new URL(endpoint);
  return {
    scheme: fields.get('usedevelopmentemulator')?.toLowerCase() === 'true' ? 'amqp' : 'amqps',
    host: hostname,
    port: port === '' ? undefined : Number(port),
    credentials: token ? { token } : { username, password },
    usesSharedKey: true,
  };
}
