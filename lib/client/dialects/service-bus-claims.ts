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

/** Claims-based security: a token for each entity, put before its first link and again before it expires. */
export class ServiceBusClaims {
  private readonly granted = new Map<string, Promise<void>>();

  constructor(private readonly context: DialectContext) {}

  /** With a key in an amqps:// URL the login was SASL PLAIN, and there is nothing to do. */
  async ensure(entity: string): Promise<void> {
    const { usesSharedKey, tokenCredential } = this.context.login();
    if (!usesSharedKey && !tokenCredential) return;
    let granted = this.granted.get(entity);
    if (!granted) {
      this.granted.set(entity, (granted = this.grant(entity)));
      granted.catch(() => this.granted.delete(entity));
    }
    await granted;
  }

  private async grant(entity: string): Promise<void> {
    const { context } = this;
    const expiresAt = await this.put(entity);
    if (expiresAt === undefined || context.signal.aborted) return;
    const stop = keepRenewed({
      expiresAt,
      renew: () => this.put(entity),
      onFailure: (error) => {
        context.report(error);
        return true;
      },
    });
    context.signal.addEventListener('abort', stop);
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
