import type { AmqpError } from '../../codec/errors.js';
import { quoted } from '../../codec/printable.js';
import { ConfigurationError } from '../errors.js';
import { BrokerUrl, isScheme } from '../options/broker-url.js';
import type { Settings } from '../options/settings.js';

/** How many redirects in a row are followed before they count as a loop. */
export const MAX_REDIRECTS = 5;

/** Where a redirect leads, or `undefined` if it names no host. Throws if it must not be followed. */
export function redirectTarget(redirect: AmqpError, from: BrokerUrl, settings: Settings): BrokerUrl | undefined {
  const { 'network-host': host, port, hostname, scheme } = redirect.info ?? {};
  if (typeof host !== 'string' || host === '') return undefined;
  const refuse = (reason: string): ConfigurationError =>
    new ConfigurationError(`The redirect to ${quoted(host)} was not followed: ${reason}`, { cause: redirect });
  const portNumber = port === undefined || port === null ? from.port : Number(port);
  if (!/^[\w.:-]+$/.test(host) || !Number.isInteger(portNumber) || portNumber < 1 || portNumber > 0xffff) {
    throw refuse('it names no valid host and port');
  }
  const isSameHost = (name: string): boolean => name.toLowerCase() === host.toLowerCase();
  const listed = settings.urls.find((url) => isSameHost(url.host) && url.port === portNumber);
  const target = new BrokerUrl({
    ...(listed ?? from).parts,
    host,
    port: portNumber,
    ...(isScheme(scheme) && !listed && { scheme }),
    ...(typeof hostname === 'string' && hostname !== '' && { virtualHost: hostname }),
  });
  if (from.isSecure && !target.isSecure) throw refuse('it leads from TLS to plain text');
  const { allowRedirects } = settings;
  const isAllowed = allowRedirects === true || (allowRedirects !== false && allowRedirects.some(isSameHost));
  if (!isAllowed && !settings.urls.some((url) => isSameHost(url.host))) {
    throw refuse('the host is not in the url list. Add it there, or to the option allowRedirects');
  }
  return target;
}
