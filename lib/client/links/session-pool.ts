import type { ConnectionEndpoint } from '../../engine/connection-endpoint.js';
import type { SessionEndpoint } from '../../engine/session-endpoint.js';
import type { PhysicalConnection } from '../connecting/physical-connection.js';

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
 */
export class SessionPool {
  private readonly users = new Map<SessionEndpoint, number>();
  private readonly shared = new Set<SessionEndpoint>();

  private constructor(private readonly connection: ConnectionEndpoint) {}

  static of(physical: PhysicalConnection): SessionPool {
    if (!pools.has(physical)) pools.set(physical, new SessionPool(physical.engine.connection));
    return pools.get(physical)!;
  }

  acquire({ isolated = false, incomingWindow }: SessionNeeds): SessionEndpoint {
    const { freeChannels } = this.connection;
    const isPlentiful = this.shared.size < MAX_SHARED_SESSIONS && freeChannels > this.users.size / 2;
    const wantsOwn = isolated ? freeChannels > 0 : isPlentiful;
    const session = (wantsOwn ? undefined : this.emptiest()) ?? this.begin(isolated, incomingWindow);
    this.users.set(session, this.users.get(session)! + 1);
    return session;
  }

  /** Ends the session with its last link, which also makes RabbitMQ 3 give back what was unsettled. */
  release(session: SessionEndpoint): void {
    const users = this.users.get(session) ?? 1;
    if (users > 1) return void this.users.set(session, users - 1);
    this.users.delete(session);
    this.shared.delete(session);
    session.end();
  }

  isAlone(session: SessionEndpoint): boolean {
    return this.users.get(session) === 1;
  }

  private emptiest(): SessionEndpoint | undefined {
    let best: SessionEndpoint | undefined;
    for (const session of this.shared) {
      if (session.localState !== 'open' || session.freeHandles === 0) continue;
      if (!best || this.users.get(session)! < this.users.get(best)!) best = session;
    }
    return best;
  }

  private begin(isolated: boolean, incomingWindow: number | undefined): SessionEndpoint {
    const session = this.connection.session();
    session.begin({ incomingWindow });
    this.users.set(session, 0);
    // With very few channels, even a session that began for one link has to take others.
    if (!isolated || (this.connection.freeChannels === 0 && this.shared.size === 0)) this.shared.add(session);
    return session;
  }
}
