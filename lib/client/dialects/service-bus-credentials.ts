import { createHmac } from 'node:crypto';
import type { Credentials, UrlParts } from '../broker-url.js';
import { ConfigurationError } from '../errors.js';

const SHARED_KEY_TOKEN_LIFETIME = 3600;
const SHARED_KEY_TOKEN_TYPE = 'servicebus.windows.net:sastoken';

/** The part of Azure's `TokenCredential` that this package calls. */
export interface TokenCredential {
  getToken(scopes: string | string[]): Promise<{ token: string; expiresOnTimestamp: number } | null>;
}

export interface CbsToken {
  token: string;
  type: string;
  /** Epoch milliseconds, or `undefined` if it cannot be renewed. */
  expiresAt: number | undefined;
}

export function parseConnectionString(text: string): UrlParts {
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

/** Signs a token for one entity, or passes on a signature that the user made. */
export function sharedKeyToken({ username = '', password = '', token }: Credentials, audience: string): CbsToken {
  if (token) return { token, type: SHARED_KEY_TOKEN_TYPE, expiresAt: undefined };
  const resource = encodeURIComponent(audience);
  const expiry = Math.floor(Date.now() / 1000) + SHARED_KEY_TOKEN_LIFETIME;
  const signature = encodeURIComponent(
    createHmac('sha256', password).update(`${resource}\n${expiry}`).digest('base64'),
  );
  return {
    token: `SharedAccessSignature sr=${resource}&sig=${signature}&se=${expiry}&skn=${encodeURIComponent(username)}`,
    type: SHARED_KEY_TOKEN_TYPE,
    expiresAt: expiry * 1000,
  };
}

export async function identityToken(credential: TokenCredential): Promise<CbsToken> {
  const result = await credential.getToken('https://servicebus.azure.net//.default');
  if (!result) throw new ConfigurationError('tokenCredential gave no token');
  return { token: result.token, type: 'jwt', expiresAt: result.expiresOnTimestamp };
}
