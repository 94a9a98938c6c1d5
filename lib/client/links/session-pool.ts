import type { ConnectionEndpoint } from '../../engine/connection-endpoint.js';
import type { SessionEndpoint } from '../../engine/session-endpoint.js';
import type { Role } from '../../frames/performatives.js';
import { deferred } from '../../timing/waiting.js';
import type { PhysicalConnection } from '../connecting/physical-connection.js';
import type { BrokerTraits } from './link-plan.js';

/** Beyond this many sessions ordinary links share, so that the broker's remaining channels serve isolated ones. */
const MAX_SHARED_SESSIONS = 40;

const pools = new WeakMap<PhysicalConnection, SessionPool>();

/** What a link needs from its session. */
export interface SessionNeeds {
  /** No other link may join it, as long as the broker has a channel to spare. */
  isolated?: boolean;
  incomingWindow?: number;
}

/**
 * Gives links their sessions. RabbitMQ ends a whole session for one link's fault, so a link gets its own while
 * channels are plentiful, and shares the emptiest after that.
 *
 * Receivers share with receivers only. ActiveMQ ties a session to the first transaction that sends on it, and then
 * leaves the accepts of another uncommitted. Artemis takes any accept on a coordinator's session into its transaction.
 */
export class SessionPool {
  private readonly users = new Map<SessionEndpoint, number>();
  /** The sessions that take more links, and the role of those. */
  private readonly shared = new Map<SessionEndpoint, Role>();
  private readonly connection: ConnectionEndpoint;
  private lastTurn: Promise<void> = Promise.resolve();

  private constructor(private readonly physical: PhysicalConnection) {
    this.connection = physical.engine.connection;
  }

  static of(physical: PhysicalConnection): SessionPool {
    if (!pools.has(physical)) pools.set(physical, new SessionPool(physical));
    return pools.get(physical)!;
  }

  /** Whether so many channels are free that one can go to what merely saves time. */
  get hasChannelsToSpare(): boolean {
    return this.connection.freeChannels > this.users.size / 2;
  }

  /** Suspects get half of the channels at most. Each fault makes more of them, until no session would be left to share. */
  get canIsolateSuspect(): boolean {
    const { freeChannels } = this.connection;
    return freeChannels > 0 && this.users.size - this.shared.size < freeChannels + this.shared.size;
  }

  /** Lines up the links that may end a session and have to share one. Gives the function that ends the turn. */
  async takeTurn(): Promise<() => void> {
    const [previous, turn] = [this.lastTurn, deferred()];
    this.lastTurn = turn.promise;
    await previous;
    return turn.resolve;
  }

  acquire(role: Role, needs: SessionNeeds): SessionEndpoint {
    const features = (this.physical.dialect as BrokerTraits | undefined)?.features;
    const mustEndWithLink = role === 'receiver' && features?.keepsUnsettledWithSession === true;
    const isolated = needs.isolated === true || (mustEndWithLink && this.hasChannelsToSpare);
    const hasChannel = this.connection.freeChannels > 0;
    const wantsOwn = isolated ? hasChannel : this.shared.size < MAX_SHARED_SESSIONS && this.hasChannelsToSpare;
    // Without transactions roles may mix, or the one that came second would crowd onto a single session.
    const hasTransactions = features?.transactions ?? true;
    const peers = hasTransactions ? role : undefined;
    // With them they mix only on a broker with so few channels that there is no other way.
    const existing = wantsOwn ? undefined : (this.emptiest(peers) ?? (hasChannel ? undefined : this.emptiest()));
    const session = existing ?? this.begin(role, isolated, needs.incomingWindow);
    this.users.set(session, this.users.get(session)! + 1);
    return session;
  }

  /** Ends the session with its last link, which also makes RabbitMQ 3 give back what was unsettled. */
  release(session: SessionEndpoint): void {
    const users = this.users.get(session) ?? 1;
    if (users > 1) return void this.users.set(session, users - 1);
    this.users.delete(session);
    this.shared.delete(session);
    // Artemis answers a begin that it reads together with its end on no valid channel, which ends the connection.
    if (session.remoteState === 'idle') session.handler.onOpen = () => session.end();
    else session.end();
  }

  isAlone(session: SessionEndpoint): boolean {
    return this.users.get(session) === 1;
  }

  private emptiest(role?: Role): SessionEndpoint | undefined {
    let best: SessionEndpoint | undefined;
    for (const [session, itsRole] of this.shared) {
      if (role && role !== itsRole) continue;
      if (session.localState !== 'open' || session.freeHandles === 0) continue;
      if (!best || this.users.get(session)! < this.users.get(best)!) best = session;
    }
    return best;
  }

  private begin(role: Role, isolated: boolean, incomingWindow: number | undefined): SessionEndpoint {
    const session = this.connection.session();
    session.begin({ incomingWindow });
    this.users.set(session, 0);
    // With very few channels, even a session that began for one link has to take others.
    if (!isolated || (this.connection.freeChannels === 0 && this.shared.size === 0)) this.shared.set(session, role);
    return session;
  }
}
