import type { Message } from '../../codec/message.js';
import { printable, quoted, reasonOf } from '../../codec/printable.js';
import { bounded } from '../../timing/waiting.js';
import { TokenError, waitingFor } from '../errors.js';
import type { DialectContext } from './dialect.js';
import { keepRenewed } from './renewal.js';
import { identityToken, sharedKeyToken, type CbsToken } from './service-bus-tokens.js';

/** The status of an answer from `$cbs` or `$management`, which spell their keys differently. */
export function statusOf({ applicationProperties: fields = {} }: Message): {
  ok: boolean;
  text: string;
  condition?: string;
} {
  const code = Number(fields['status-code'] ?? fields.statusCode);
  const description = fields['status-description'] ?? fields.statusDescription;
  const condition = fields['error-condition'] ?? fields.errorCondition;
  return {
    ok: code >= 200 && code < 300,
    text: printable(`${code} ${typeof description === 'string' ? description : ''}`.trim()),
    condition: typeof condition === 'string' ? condition : undefined,
  };
}

/** The entities that one link needs tokens for. */
export interface TokenLease {
  /** Resolves once the entity has a token, which is then renewed until `end`. */
  ensure(entity: string): Promise<void>;
  end(this: void): void;
}

interface Claim {
  granted: Promise<void>;
  leases: Set<TokenLease>;
  /** Set once the token is put, if it expires. */
  stopRenewing?: () => void;
}

/**
 * Claims-based security: a token for each entity, put before its first link and again before it expires. Peers choose
 * reply addresses, so there is no end to the entities, and one is forgotten when its token falls due without a link.
 */
export class ServiceBusClaims {
  private readonly claims = new Map<string, Claim>();

  constructor(private readonly context: DialectContext) {
    context.signal.addEventListener('abort', () => this.claims.forEach((claim) => claim.stopRenewing?.()));
  }

  lease(): TokenLease {
    const held = new Map<string, Claim>();
    const lease: TokenLease = {
      ensure: async (entity) => {
        const { usesSharedKey, tokenCredential } = this.context.login();
        // With a key in an amqps:// URL the login was SASL PLAIN, and there is nothing to do.
        if (!usesSharedKey && !tokenCredential) return;
        const claim = this.claims.get(entity) ?? this.claim(entity);
        held.set(entity, claim);
        claim.leases.add(lease);
        await claim.granted;
      },
      end: () => {
        for (const [entity, claim] of held) {
          claim.leases.delete(lease);
          // A token that is not renewed never falls due.
          if (claim.leases.size === 0 && !claim.stopRenewing) this.forget(entity, claim);
        }
        held.clear();
      },
    };
    return lease;
  }

  private claim(entity: string): Claim {
    const claim: Claim = {
      leases: new Set(),
      granted: this.put(entity).then((expiresAt) => this.renewWhileLeased(entity, claim, expiresAt)),
    };
    claim.granted.catch(() => this.forget(entity, claim));
    this.claims.set(entity, claim);
    return claim;
  }

  private forget(entity: string, claim: Claim): undefined {
    if (this.claims.get(entity) === claim) this.claims.delete(entity);
  }

  private renewWhileLeased(entity: string, claim: Claim, expiresAt: number | undefined): void {
    const { context } = this;
    if (expiresAt === undefined || context.signal.aborted) return;
    claim.stopRenewing = keepRenewed({
      expiresAt,
      renew: async () => (claim.leases.size > 0 ? this.put(entity) : this.forget(entity, claim)),
      onFailure: (error) => {
        context.report(error);
        return true;
      },
    });
  }

  private async put(entity: string): Promise<number | undefined> {
    const { host, port } = this.context;
    const audience = `sb://${host}${port === undefined ? '' : `:${port}`}/${entity}`;
    const { token, type, expiresAt } = await this.tokenFor(audience);
    const applicationProperties = { operation: 'put-token', name: audience, type };
    const { ok, text } = statusOf(
      await this.context.request({ address: '$cbs' }, { to: '$cbs', applicationProperties, body: token }),
    );
    if (ok) return expiresAt;
    throw new TokenError(`Service Bus refused the token for ${quoted(entity)}: ${text.replaceAll(token, '<hidden>')}`, {
      condition: 'amqp:unauthorized-access',
    });
  }

  private async tokenFor(audience: string): Promise<CbsToken> {
    const { credentials = {}, tokenCredential } = this.context.login();
    const { physical, signal } = this.context;
    try {
      if (!tokenCredential) return sharedKeyToken(credentials, audience);
      // A link that attaches again has no caller whose timeout would end this wait.
      const wait = { timeout: physical.settings.operationTimeout, signal };
      return await bounded(identityToken(tokenCredential), wait, waitingFor('tokenCredential'));
    } catch (cause) {
      throw new TokenError(`No token could be obtained: ${reasonOf(cause)}`, { cause });
    }
  }
}
