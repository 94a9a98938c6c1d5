// A request's deadline travels as an application property. A broker would act on a ttl or an absolute-expiry-time by
// dead-lettering the request.
import type { Delivery } from '../client/index.js';
import type { Message } from '../codec/message.js';
import { tryReading } from '../codec/printable.js';
import { mergeEntries } from '../codec/typing.js';

const EXPIRES_AT = 'request-expires-at';
const KEYS = [EXPIRES_AT];

/** Marks a request as not worth starting after so many milliseconds. */
export function expireAfter(message: Message, timeout: number): void {
  if (timeout === Infinity) return;
  const deadline = { [EXPIRES_AT]: Math.floor(Date.now() + timeout) };
  message.applicationProperties = mergeEntries(message.applicationProperties, deadline);
}

/** For how many milliseconds a request's caller has not been waiting. `undefined` if it may still be. */
export function overdueBy(delivery: Delivery): number | undefined {
  const deadline = tryReading(() => delivery.findApplicationProperties(KEYS))?.[EXPIRES_AT];
  if (typeof deadline !== 'number' && typeof deadline !== 'bigint') return undefined;
  const overdue = Date.now() - Number(deadline);
  return overdue >= 0 ? overdue : undefined;
}
