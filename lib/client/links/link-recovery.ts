import { AmqpError } from '../../codec/errors.js';
import { IllegalStateError } from '../../engine/errors.js';
import { now } from '../../timing/clock.js';
import type { PhysicalConnection } from '../connecting/physical-connection.js';
import { MAX_REDIRECTS, redirectTarget } from '../connecting/redirect.js';
import { LinkRedirectError, TimeoutError } from '../errors.js';
import type { BrokerUrl } from '../options/broker-url.js';
import { RetrySchedule } from '../options/error-policy.js';
import type { Settings } from '../options/settings.js';
import type { Attachment, EngineLink } from './attachment.js';

/** How often a first attach is tried again because another link on its session may have been at fault. */
const MAX_SHARED_SESSION_RETRIES = 3;
/** After this many connections have ended without a link attaching in between, its attach may be what ends them. */
const SUSPICIOUS_LOSSES = 3;
const TRANSIENT_CONDITIONS = /^(amqp:link:detach-forced|com\.microsoft:(server-busy|timeout))$/;

/** How Service Bus says that it detaches a link for having been idle, which it does every ten minutes. */
const IDLE_DETACH = /IdleTimerExpired|idle timeout/i;
/** A link that is detached sooner than this has not been idle. */
const SHORTEST_IDLE_TIME = 1000;

/** Ends a link that is only changed for another. */
export class RoutineDetach extends AmqpError {}

/** Where a broker has sent a link. Without a URL it stays on the same connection. */
export interface Redirect {
  url: BrokerUrl | undefined;
  address: string | undefined;
  count: number;
}

/** How a link ended, or failed to attach. */
export interface LinkFailure {
  error: AmqpError;
  physical: PhysicalConnection | undefined;
  attachment: Attachment<EngineLink> | undefined;
}

/** `attach` goes on at once and in silence. The other two are reported. */
export type RecoveryStep =
  | { action: 'attach' }
  | { action: 'back-off'; error: AmqpError; retryIn: number }
  | { action: 'give-up'; error: AmqpError };

const ATTACH: RecoveryStep = { action: 'attach' };

function passesByItself(error: AmqpError): boolean {
  return error instanceof TimeoutError || TRANSIENT_CONDITIONS.test(error.condition ?? '');
}

/** A session that is no longer used keeps its channel until the broker has answered its begin and its end. */
function lacksChannelForNow(error: AmqpError, physical: PhysicalConnection | undefined): boolean {
  if (!(error instanceof IllegalStateError) || !physical) return false;
  return physical.engine.connection.sessions.some(
    ({ localState, remoteState, links }) =>
      localState === 'closed' || (remoteState === 'idle' && links.every((link) => link.localState === 'closed')),
  );
}

/** Decides whether, when and where a sender or a receiver attaches again. */
export class LinkRecovery {
  /** Where the next attach goes, if not to the link's own address. */
  redirect: Redirect | undefined = undefined;
  /** Whether the link may have ended a shared session, and so gets one of its own from now on. */
  needsOwnSession = false;
  private sharedSessionRetries = 0;
  private lostConnections = 0;
  private lastIdleDetach = -Infinity;
  private readonly schedule: RetrySchedule;

  constructor(private readonly settings: Settings) {
    this.schedule = new RetrySchedule(settings.errorPolicy, 'link');
  }

  get wasAttached(): boolean {
    return this.schedule.hasSucceeded;
  }

  /** Whether its first attach went down with a shared session, so that it is not known if the broker refuses it. */
  get isSuspect(): boolean {
    return this.sharedSessionRetries > 0 && !this.wasAttached;
  }

  /** Some brokers end the whole connection for an address that they cannot take. */
  get mayEndConnections(): boolean {
    return this.lostConnections >= SUSPICIOUS_LOSSES;
  }

  onAttached(): void {
    this.lostConnections = 0;
    this.schedule.succeeded();
  }

  stepAfter({ error, physical, attachment }: LinkFailure): RecoveryStep {
    const followed = this.redirect;
    this.redirect = undefined;
    // The connection reports its own loss, and has its own backoff.
    if (error === physical?.error && !followed?.url) {
      this.lostConnections++;
      return ATTACH;
    }
    this.lostConnections = 0;
    if (error instanceof RoutineDetach || this.isIdleDetach(error)) return ATTACH;
    if (error instanceof LinkRedirectError && (followed?.count ?? 0) < MAX_REDIRECTS) {
      return this.follow(error, physical!.url, followed);
    }
    if (lacksChannelForNow(error, physical)) return this.askPolicy(error, true);
    return attachment && this.isolateAfterSharedFailure(attachment) ? ATTACH : this.askPolicy(error);
  }

  private isIdleDetach({ condition, description = '' }: AmqpError): boolean {
    if (condition !== 'amqp:link:detach-forced' || !IDLE_DETACH.test(description)) return false;
    const previous = this.lastIdleDetach;
    this.lastIdleDetach = now();
    return this.lastIdleDetach - previous >= SHORTEST_IDLE_TIME;
  }

  /** The fields of a link redirect are those of AMQP 1.0, 2.8.18. */
  private follow(error: LinkRedirectError, from: BrokerUrl, previous: Redirect | undefined): RecoveryStep {
    let target: BrokerUrl | undefined;
    try {
      target = redirectTarget(error, from, this.settings);
    } catch (refusal) {
      return this.askPolicy(refusal as AmqpError);
    }
    const { address } = error.info ?? {};
    this.redirect = {
      url: target && target.toString() !== from.toString() ? target : previous?.url,
      address: typeof address === 'string' ? address : previous?.address,
      count: (previous?.count ?? 0) + 1,
    };
    return ATTACH;
  }

  /** Returns whether to attach again at once, since the refusal may have been meant for another link. */
  private isolateAfterSharedFailure({ lostSharedSession, isAnotherLinkSuspected }: Attachment<EngineLink>): boolean {
    if (!lostSharedSession) return false;
    if (!isAnotherLinkSuspected) this.needsOwnSession = true;
    return !this.wasAttached && this.sharedSessionRetries++ < MAX_SHARED_SESSION_RETRIES;
  }

  private askPolicy(error: AmqpError, isTransient = passesByItself(error)): RecoveryStep {
    const retryIn = this.schedule.next(error, this.wasAttached || isTransient);
    return retryIn === undefined ? { action: 'give-up', error } : { action: 'back-off', error, retryIn };
  }
}
