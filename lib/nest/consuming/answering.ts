import { exchangeOf, isQueue, isTopic } from '../../client/internal.js';
import { RequestExpiredError, UnknownSubjectError } from '../errors/outcome.errors.js';
import { overdueBy } from '../request-expiry.js';
import { quoted, tryReading } from '../../codec/printable.js';
import { reportOn, type HandlingLink } from './consumer-link.js';
import type { Job } from './job.js';
import type { Route } from './route.js';
import { ACCEPT } from './verdict.js';

const TOPIC_ADDRESS = /^topic:\/\/|^\/topics?\/|^\/exchanges?\/|\/subscriptions\//i;

/** Whether other services get the message too, so that a request may be meant for one of them. */
function isSharedWithOthers({ place: { address }, link }: Route, { delivery }: Job): boolean {
  if (isTopic(address) || link.receiver.sourcePlan?.isLog) return true;
  if (!isQueue(address)) return TOPIC_ADDRESS.test(address.address);
  return Boolean(address.bindings?.length && tryReading(() => exchangeOf(delivery.message)));
}

/** Whether the route answers the message. An event handler does so only where nobody else could. */
export function isAnsweredBy(route: Route, job: Job): boolean {
  if (!job.essentials!.replyTo || route.flow.batch) return false;
  return !route.handlers[0].isEvent || !isSharedWithOthers(route, job);
}

/** Whether the sender is told that its message reached no handler of these routes, which share a link. */
export function isRefusalAnswered(routes: readonly Route[], job: Job, error: unknown): boolean {
  if (!job.essentials?.replyTo) return false;
  if (!isSharedWithOthers(routes[0], job)) return true;
  if (error instanceof UnknownSubjectError) return false;
  return (job.route ? [job.route] : routes).some(({ handlers }) => !handlers[0].isEvent);
}

/** The error for a request whose caller has said when it stops waiting, if that time has passed. */
export function expiryOf({ delivery, pattern }: Job): RequestExpiredError | undefined {
  const overdue = overdueBy(delivery);
  if (overdue === undefined) return undefined;
  return new RequestExpiredError(
    `A request to ${quoted(pattern)} is not run, since its caller stopped waiting ${overdue} ms ago by this host's clock`,
  );
}

/** Accepts a request unrun if it has expired. */
export function dropIfExpired(link: HandlingLink, route: Route, job: Job): boolean {
  const error = isAnsweredBy(route, job) ? expiryOf(job) : undefined;
  if (error) dropExpired(link, job, error);
  return error !== undefined;
}

export function dropExpired(link: HandlingLink, job: Job, error: RequestExpiredError): void {
  reportOn(link, job, { error, scope: 'handler', action: 'accept' });
  link.settler.settle(job, ACCEPT);
}
