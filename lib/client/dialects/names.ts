import { quoted } from '../../codec/printable.js';
import { isQueue, isTopic, type NodeAddress } from '../address.js';
import { ConfigurationError } from '../errors.js';

const LONE_SURROGATE = /\p{Surrogate}/u;

/**
 * Writes each character that `syntax` matches as a tilde and its code: a comma becomes `~2C`. A name without such a
 * character stays as it is, and so does one that was escaped before. Queues have these names, so this is wire format.
 */
export function escapeName(name: string, syntax: RegExp): string {
  const codeOf = (char: string): string => `~${char.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`;
  return name.replace(syntax, (found) => [...found].map(codeOf).join(''));
}

/** Half a character would reach the broker as U+FFFD, and so name the same queue as every other half. */
export function requireWholeCharacters(address: NodeAddress): void {
  const names = isQueue(address)
    ? [address.queue]
    : isTopic(address)
      ? [address.topic, address.subscription, address.exchange]
      : [address.address];
  const broken = names.find((name) => name !== undefined && LONE_SURROGATE.test(name));
  if (broken !== undefined) {
    throw new ConfigurationError(`${quoted(broken)} has half of a surrogate pair, which UTF-8 cannot carry. Rename it`);
  }
}
