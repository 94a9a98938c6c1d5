import { createHmac } from 'node:crypto';
import { ConfigurationError } from '../errors.js';
import type { Credentials, TokenCredential } from '../options/credentials.js';

const SHARED_KEY_TOKEN_LIFETIME = 3600;
const SHARED_KEY_TOKEN_TYPE = 'servicebus.windows.net:sastoken';

export interface CbsToken {
  token: string;
  type: string;
  /** Epoch milliseconds, or `undefined` if it cannot be renewed. */
  expiresAt: number | undefined;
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
