import { reasonOf } from '../../codec/printable.js';
import { ConnectionError } from '../../engine/errors.js';
import {
  saslAnonymous,
  saslExternal,
  saslPlain,
  saslXoauth2,
  type SaslMechanism,
} from '../../engine/sasl-mechanisms.js';
import { saslScramSha256 } from '../../engine/sasl-scram.js';
import { ConfigurationError } from '../errors.js';
import { atOnce } from '../options/at-once.js';
import type { BrokerUrl } from '../options/broker-url.js';
import type { Credentials } from '../options/credentials.js';
import type { SaslMechanismName, Settings } from '../options/settings.js';

const BUILT_IN: Record<SaslMechanismName, (credentials: Credentials) => SaslMechanism> = {
  PLAIN: ({ username = '', password, token }) => saslPlain(username, password ?? token ?? ''),
  'SCRAM-SHA-256': ({ username = '', password = '' }) => saslScramSha256(username, password),
  XOAUTH2: ({ username = '', token = '' }) => saslXoauth2(username, token),
  EXTERNAL: saslExternal,
  ANONYMOUS: saslAnonymous,
};

/** The credentials for one try to connect. */
export async function credentialsFor(url: BrokerUrl, { credentials }: Settings): Promise<Credentials | undefined> {
  if (typeof credentials !== 'function') return credentials ?? url.parts.credentials;
  let provided: Credentials;
  try {
    provided = await credentials();
  } catch (cause) {
    throw new ConnectionError(`The credentials provider failed: ${reasonOf(cause)}`, { cause });
  }
  if (!provided)
    throw new ConfigurationError('The credentials provider must return { username, password } or { token }');
  return provided;
}

/** The mechanisms to offer, or `undefined` for no SASL. With credentials, ANONYMOUS is never among the defaults. */
export function mechanismsFor(
  url: BrokerUrl,
  settings: Settings,
  credentials: Credentials | undefined,
): SaslMechanism[] | undefined {
  const { sasl = defaultNames(url, settings, credentials) } = settings;
  if (sasl !== false)
    return sasl.map((entry) =>
      atOnce((typeof entry === 'string' ? BUILT_IN[entry] : entry)(credentials ?? {}), 'A function of the option sasl'),
    );
  if (credentials) throw new ConfigurationError('Credentials need SASL: remove them, or the option sasl: false');
  return undefined;
}

function defaultNames(url: BrokerUrl, settings: Settings, credentials: Credentials | undefined): SaslMechanismName[] {
  // These are presented as tokens after the connection has opened.
  if (url.parts.usesSharedKey || settings.tokenCredential) return ['ANONYMOUS'];
  if (credentials) return credentials.token === undefined ? ['SCRAM-SHA-256', 'PLAIN'] : ['XOAUTH2', 'PLAIN'];
  return settings.tls?.cert || settings.tls?.pfx ? ['EXTERNAL', 'ANONYMOUS'] : ['ANONYMOUS'];
}
