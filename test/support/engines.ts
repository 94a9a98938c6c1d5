import {
  Engine,
  type BeginFields,
  type EngineOptions,
  type Frame,
  type IncomingDelivery,
  type ReceiverLink,
} from '../../lib/engine/index.js';

interface PairOptions {
  client?: Partial<EngineOptions>;
  server?: Partial<EngineOptions>;
  channelMax?: number;
  begin?: BeginFields;
}

/** Two engines that talk in memory. The server accepts every session and link. */
export function enginePair({ client: clientOptions, server: serverOptions, channelMax, begin }: PairOptions = {}) {
  const client = new Engine(clientOptions as EngineOptions);
  const server = new Engine({ ...serverOptions, role: 'server' } as EngineOptions);
  const deliveries: IncomingDelivery[] = [];
  const receivers: ReceiverLink[] = [];
  const fromServer: Frame[] = [];
  client.pipeline.addLast('record', { onRead: (frame, next) => (fromServer.push(frame), next(frame)) });
  server.connection.handler = {
    onOpen: () => server.connection.open({ containerId: 'server', channelMax }),
    onSession(session) {
      session.handler.onReceiver = (link) => {
        link.handler.onDelivery = (delivery) => deliveries.push(delivery);
        link.attach({ target: link.remote!.target, maxMessageSize: 100_000n });
        receivers.push(link);
      };
      session.begin(begin);
    },
  };
  const pump = () => {
    for (let isQuiet = false; !isQuiet;) {
      const [there, back] = [client.takeOutput(), server.takeOutput()];
      if (there) server.ingest(there);
      if (back) client.ingest(back);
      isQuiet = !there && !back;
    }
  };
  client.connection.open({ containerId: 'client' });
  const newSession = (fields?: BeginFields) => {
    const session = client.connection.session();
    session.begin(fields);
    return session;
  };
  /** A sender whose receiver has given it credit. */
  const newSender = (credit = 100, session = newSession(), fields = {}) => {
    const sender = session.sender(`link-${receivers.length}`);
    sender.attach({ target: { address: 'q' }, ...fields });
    pump();
    receivers.at(-1)!.setCredit(credit);
    pump();
    return sender;
  };
  const sent = (kind: string) => fromServer.filter(({ body }) => body?.kind === kind).map(({ body }) => body as any);
  return { client, server, pump, newSession, newSender, deliveries, receivers, sent };
}
