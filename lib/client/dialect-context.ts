import type { AmqpError } from '../codec/errors.js';
import { quoted } from '../codec/printable.js';
import { asReceiver, asSender, Attachment, type EngineLink } from './attachment.js';
import type { Credentials } from './broker-url.js';
import type { DialectContext } from './dialects/dialect.js';
import { credentialsFor } from './login.js';
import { RequestChannel } from './request-channel.js';
import type { Wire } from './wire.js';

/** Gives a dialect the use of one connection. */
export function createDialectContext(
  wire: Wire,
  credentials: Credentials | undefined,
  report: (error: AmqpError) => void,
): DialectContext {
  const { url, settings } = wire;
  const channels = new Map<string, RequestChannel>();
  let lastProbe: Promise<unknown> = Promise.resolve();

  const probe: DialectContext['probe'] = async (role, fields) => {
    const address = (role === 'sender' ? fields.target : fields.source)?.address ?? '';
    const label = `${role === 'sender' ? 'to' : 'from'} ${quoted(address)}`;
    const create = role === 'sender' ? asSender : asReceiver;
    const attachment = await new Attachment<EngineLink>(wire, { label, create, fields, isolated: true }).opened();
    await attachment.close({ timeout: settings.operationTimeout }, true);
  };

  return {
    remote: wire.engine.connection.remote!,
    host: url.host,
    port: url.parts.port,
    declare: settings.declare,
    replyQueue: settings.replyQueue,
    signal: wire.signal,
    report,
    login: () => ({
      credentials,
      usesSharedKey: url.parts.usesSharedKey === true,
      tokenCredential: settings.tokenCredential,
    }),
    renewCredentials: () => credentialsFor(url, settings),
    request(node, message) {
      if (!channels.has(node.address)) channels.set(node.address, new RequestChannel(wire, node));
      return channels.get(node.address)!.request(message);
    },
    probe(role, fields) {
      // One at a time, so that there is always a channel for a probe to fail on alone.
      const run = (): Promise<void> => probe(role, fields);
      const result = lastProbe.then(run, run);
      lastProbe = result;
      return result;
    },
  };
}
