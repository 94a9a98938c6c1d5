import { isQueue, isTopic } from '../../client/internal.js';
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
  // RabbitMQ names the exchange that a message came through, which is empty for one sent to the queue itself.
  return Boolean(address.bindings?.length && tryReading(() => delivery.message.messageAnnotations?.['x-exchange']));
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
  if (tryReading(() => error instanceof UnknownSubjectError)) return false;
  return (job.route ? [job.route] : routes).some(({ handlers }) => !handlers[0].isEvent);
}

/** Accepts a request unrun if its caller has said when it stops waiting, and that time has passed. */
export function dropIfExpired(link: HandlingLink, route: Route, job: Job): boolean {
  const overdue = isAnsweredBy(route, job) ? overdueBy(job.delivery) : undefined;
  if (overdue === undefined) return false;
  const error = new RequestExpiredError(
    `A request to ${quoted(job.pattern)} is not run, since its caller stopped waiting ${overdue} ms ago by this host's clock`,
  );
  reportOn(link, job, { error, scope: 'handler', action: 'accept' });
  link.settler.settle(job, ACCEPT);
  return true;
}
