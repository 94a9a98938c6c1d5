import { once } from 'node:events';
import { createServer } from 'node:net';
import { EngineDriver } from '../../lib/client/connecting/engine-driver.js';
import { decodeMessage, encodeMessage, Engine, type Message } from '../../lib/engine/index.js';
import { later } from './cleanup.js';
import { Log } from './events.js';

const JMS = ['ANONYMOUS-RELAY', 'DELAYED_DELIVERY', 'SHARED-SUBS'];

/** The open frames of the real brokers, as far as a dialect reads them. */
export const OPENS = {
  activemq: {
    offeredCapabilities: JMS.slice(0, 2),
    properties: { product: 'ActiveMQ', 'queue-prefix': 'queue://', 'topic-prefix': 'topic://' },
  },
  artemis: { offeredCapabilities: JMS, properties: { product: 'apache-activemq-artemis' } },
  qpid: {
    offeredCapabilities: ['ANONYMOUS-RELAY', 'SHARED-SUBS'],
    properties: { product: 'qpid', 'qpid.instance_name': 'Broker' },
  },
  rabbitmq43: { offeredCapabilities: ['ANONYMOUS-RELAY'], properties: { product: 'RabbitMQ', version: '4.3.5' } },
  generic: { offeredCapabilities: JMS, properties: { product: 'other' } },
};

export interface Habits {
  /** Returns an error to refuse a link with. */
  refuses?(attach: any): { condition: string; description?: string } | undefined | false;
  /** Whether a refusal ends the link's session, as on RabbitMQ. */
  refusesWithSession?: boolean;
  /** Answers a request to a node, if at all, or ends its session with the `error`. */
  answers?(request: Message): Message | { error: object } | void;
  /** Sees each other message. It may deliver one, and may return an outcome other than accepted. */
  onMessage?(address: string, message: Message): object | void;
}

/** A peer on loopback that attaches every link, accepts every message and records both, unless a habit says otherwise. */
export async function startStandIn(open: object, habits: Habits = {}) {
  const record = { attaches: new Log(), detaches: new Log(), messages: new Log(), outcomes: new Log() };
  /** The links on which it sends, by the address of their source. */
  const sources = new Log<{ address: string; link: any; put(message: Message): void }>();
  const sockets = new Set<any>();

  const admit = (link, terminus) => {
    record.attaches.add(link.remote);
    const refusal = habits.refuses?.(link.remote);
    if (refusal) return void (habits.refusesWithSession ? link.session.end(refusal) : link.close(refusal));
    link.handler.onClose = () => record.detaches.add(link.remote);
    const { source, target, sndSettleMode } = link.remote;
    link.attach({ source, target, sndSettleMode, ...terminus });
    return true;
  };
  const onSender = (link) => {
    const { source } = link.remote;
    const address = source.dynamic ? `temporary-${record.attaches.items.length}` : source.address;
    const waiting: Message[] = [];
    const pump = () => {
      while (waiting.length > 0 && link.isSendable) link.send(encodeMessage(waiting.shift()!));
    };
    link.handler.onSendable = pump;
    link.handler.onUpdate = (delivery) => record.outcomes.add(delivery.remoteState);
    if (admit(link, { source: { ...source, address } })) {
      sources.add({ address, link, put: (message) => (waiting.push(message), pump()) });
    }
  };
  const onReceiver = (link) => {
    link.handler.onDelivery = (delivery) => {
      const message = decodeMessage(delivery.read());
      const address = link.remote.target.address ?? message.to;
      if (!address.endsWith('management')) {
        record.messages.add({ address, capabilities: link.remote.target.capabilities, message });
        return delivery.update(habits.onMessage?.(address, message) ?? { kind: 'accepted' });
      }
      const answer = habits.answers!(message);
      if (!answer) return;
      if ('error' in answer) return link.session.end(answer.error);
      const replies = sources.items.findLast((source) => source.link.session === link.session)!;
      replies.put({ correlationId: message.messageId, ...answer });
    };
    if (admit(link, {})) link.setCredit(10_000);
  };

  const server = createServer((socket) => {
    sockets.add(socket.setNoDelay().on('error', () => {}));
    const sasl = { mechanisms: ['PLAIN', 'ANONYMOUS'], authenticate: () => true, optional: true };
    const engine = new Engine({ role: 'server', sasl });
    const driver = new EngineDriver(engine, socket);
    engine.connection.handler = {
      onOpen: () => engine.connection.open({ containerId: 'stand-in', ...open }),
      onSession: (session) => Object.assign(session, { handler: { onReceiver, onSender } }).begin(),
      onClose: () => driver.stop(),
    };
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  later(() => (sockets.forEach((socket) => socket.destroy()), server.close()));

  const sourceAt = (address: string) =>
    sources.find((source) => source.address === address && source.link.localState === 'open');
  return {
    ...record,
    url: `amqp://127.0.0.1:${(server.address() as any).port}`,
    sourceAt,
    /** Delivers messages on the link from an address, once there is one. */
    deliver: async (address: string, ...messages: Message[]) => messages.forEach((await sourceAt(address)).put),
    deliverToBrowser: async (message: Message) =>
      (await sources.find(({ link }) => link.remote.source.distributionMode === 'copy')).put(message),
  };
}
