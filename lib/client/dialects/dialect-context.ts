import type { AmqpError } from '../../codec/errors.js';
import { quoted } from '../../codec/printable.js';
import { bounded } from '../../timing/waiting.js';
import { credentialsFor } from '../connecting/login.js';
import type { PhysicalConnection } from '../connecting/physical-connection.js';
import { waitingFor } from '../errors.js';
import { asReceiver, asSender, Attachment, type EngineLink } from '../links/attachment.js';
import { RequestChannel } from '../links/request-channel.js';
import type { Credentials } from '../options/credentials.js';
import { chooseDialect, type DialectChoice } from './detect.js';
import type { Dialect, DialectContext } from './dialect.js';

/** Chooses the dialect for a connection that has just opened, and lets it prepare. */
export async function startDialect(
  physical: PhysicalConnection,
  credentials: Credentials | undefined,
  choice: DialectChoice | undefined,
  report: (error: AmqpError) => void,
): Promise<Dialect> {
  const dialect = chooseDialect(createDialectContext(physical, credentials, report), choice);
  await dialect.start();
  return dialect;
}

/** Gives a dialect the use of one connection. */
function createDialectContext(
  physical: PhysicalConnection,
  credentials: Credentials | undefined,
  report: (error: AmqpError) => void,
): DialectContext {
  const { url, settings } = physical;
  const channels = new Map<string, RequestChannel>();
  let lastProbe: Promise<unknown> = Promise.resolve();

  const probe: DialectContext['probe'] = async (role, fields) => {
    const address = (role === 'sender' ? fields.target : fields.source)?.address ?? '';
    const label = `${role === 'sender' ? 'to' : 'from'} ${quoted(address)}`;
    const create = role === 'sender' ? asSender : asReceiver;
    const attachment = await new Attachment<EngineLink>(physical, { label, create, fields, isolated: true }).opened();
    await attachment.close({ timeout: settings.operationTimeout }, true);
  };

  return {
    remote: physical.engine.connection.remote!,
    host: url.host,
    port: url.parts.port,
    declare: settings.declare,
    replyQueue: settings.replyQueue,
    signal: physical.signal,
    physical,
    report,
    login: () => ({
      credentials,
      usesSharedKey: url.parts.usesSharedKey === true,
      tokenCredential: settings.tokenCredential,
    }),
    renewCredentials: () =>
      bounded(
        credentialsFor(url, settings),
        { timeout: settings.operationTimeout, signal: physical.signal },
        waitingFor('the credentials provider'),
      ),
    request(node, message) {
      if (!channels.has(node.address))
        channels.set(node.address, new RequestChannel(physical, node, { window: node.window }));
      return channels.get(node.address)!.request(message);
    },
    probe(role, fields) {
      // Probes run one at a time, so that there is always a channel for a probe to fail on alone.
      const run = (): Promise<void> => probe(role, fields);
      const result = lastProbe.then(run, run);
      lastProbe = result;
      return result;
    },
  };
}
