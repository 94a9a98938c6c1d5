import { once } from 'node:events';
import { createServer } from 'node:net';
import { EngineDriver } from '../../lib/client/connecting/engine-driver.js';
import { amqp, decodeMessage, encodeMessage, Engine, type Message } from '../../lib/engine/index.js';
import { later } from './cleanup.js';
import { Log } from './events.js';

export const LOCK_TAG = Buffer.from('000102030405060708090a0b0c0d0e0f', 'hex');

/** A scripted stand-in for Service Bus on loopback. It records what a client sends, and gives each receiver one message. */
export async function startServiceBusEndpoint({ lockFor = 60_000, statuses = [] as number[] } = {}) {
  const record = { logins: new Log(), attaches: new Log(), messages: new Log(), outcomes: new Log() };
  const sockets = new Set<any>();
  const server = createServer((socket) => {
    sockets.add(socket.on('error', () => {}));
    const authenticate = (mechanism) => (record.logins.add(mechanism), true);
    const engine = new Engine({
      role: 'server',
      sasl: { mechanisms: ['PLAIN', 'ANONYMOUS'], authenticate, optional: true },
    });
    const driver = new EngineDriver(engine, socket);
    const repliers = new Map<string, (message: Message) => void>();

    const onReceiver = (link) => {
      const { address } = link.remote.target;
      record.attaches.add(link.remote);
      link.handler.onDelivery = (delivery) => {
        const message = decodeMessage(delivery.read());
        record.messages.add({ address, message, format: delivery.messageFormat });
        delivery.update({ kind: 'accepted' });
        const applicationProperties =
          address === '$cbs' ? { 'status-code': statuses.shift() ?? 202 } : { statusCode: 200 };
        repliers.get(address)?.({
          correlationId: message.messageId,
          applicationProperties,
          body: { expirations: amqp.array('timestamp', [new Date(Date.now() + 60_000)]) },
        });
      };
      link.attach({ source: link.remote.source, target: link.remote.target, maxMessageSize: 262_144n });
      link.setCredit(100);
    };
    const onSender = (link) => {
      const { source, target, rcvSettleMode } = link.remote;
      const isNode = source.address.includes('$');
      const messageAnnotations = { 'x-opt-locked-until': new Date(Date.now() + lockFor) };
      const waiting: Message[] = isNode
        ? []
        : [{ deliveryCount: 0, messageId: 'm', messageAnnotations, body: Buffer.from('1') }];
      link.handler.onSendable = () =>
        waiting.length > 0 &&
        link.isSendable &&
        link.send(encodeMessage(waiting.shift()!), { tag: LOCK_TAG, settled: isNode });
      link.handler.onUpdate = (delivery) => {
        record.outcomes.add({ state: delivery.remoteState, settled: delivery.remotelySettled });
        delivery.update({ kind: 'accepted' });
      };
      if (isNode) repliers.set(source.address, (message) => (waiting.push(message), link.handler.onSendable()));
      record.attaches.add(link.remote);
      link.attach({ source, target, rcvSettleMode });
    };
    engine.connection.handler = {
      onOpen: () => engine.connection.open({ containerId: 'service-bus' }),
      onSession: (session) => Object.assign(session, { handler: { onReceiver, onSender } }).begin(),
      onClose: () => driver.stop(),
    };
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const disconnect = () => sockets.forEach((socket) => socket.destroy());
  later(() => (disconnect(), server.close()));
  const { port } = server.address() as any;
  return {
    ...record,
    port,
    disconnect,
    connectionString: `Endpoint=sb://127.0.0.1:${port}/;SharedAccessKeyName=the name;SharedAccessKey=c2VjcmV0+/=;UseDevelopmentEmulator=true`,
    sentTo: async (address: string) => (await record.messages.find((each) => each.address === address)).message,
  };
}
