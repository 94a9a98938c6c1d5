import { randomUUID } from 'node:crypto';
import { connect, type ConnectOptions, type Message } from '../../lib/client/index.js';
import { queuePath } from '../../lib/client/dialects/rabbitmq-management.js';
import { EmbeddedBroker, FaultProxy, ScriptedPeer, type EmbeddedBrokerOptions } from '../../lib/testing/index.js';
import { later } from './cleanup.js';
import { witness } from './witness.js';

export const onRealBroker = Boolean((globalThis as any).ON_REAL_BROKER);
export const FAST = { errorPolicy: { delay: 5, maxDelay: 50 } };

export const unique = (name = 'q') => `${name}.${randomUUID().slice(0, 8)}`;

export async function startBroker(options?: EmbeddedBrokerOptions) {
  const broker = await EmbeddedBroker.start(options);
  later(() => broker.stop());
  return broker;
}

/** The broker under test: the one at AMQP_URL in the project "brokers", else a new embedded one. */
export async function brokerUrl() {
  if (!onRealBroker) return (await startBroker()).url;
  if (!process.env.AMQP_URL) throw new Error('AMQP_URL is not set: use npm run test:brokers');
  return process.env.AMQP_URL;
}

export async function startProxy(url: string, log?: (line: string) => void) {
  const proxy = await FaultProxy.start({ url, log });
  later(() => proxy.stop());
  return proxy;
}

export async function startPeer() {
  const peer = await ScriptedPeer.start();
  later(() => peer.stop());
  return peer;
}

export async function open(url: string | string[], options: Partial<ConnectOptions> = {}) {
  const connection = await connect({ url, onError: () => {}, ...FAST, ...options });
  later(() => connection.close({ timeout: 200 }));
  return connection;
}

/** A client connected to a scripted peer, past the handshake. */
export async function scripted(options: Partial<ConnectOptions> = {}, theirOpen = {}) {
  const peer = await startPeer();
  const connecting = connect({ url: peer.url, onError: () => {}, ...FAST, ...options });
  const script = await peer.accept();
  await script.handshake(theirOpen);
  const connection = await connecting;
  later(() => connection.close({ timeout: 0 }));
  return { peer, script, connection };
}

/** Which dialect the broker under test gets. */
export async function dialectUnderTest() {
  if (!onRealBroker) return 'embedded';
  const connection = await connect({ url: await brokerUrl() });
  const { dialect } = connection;
  await connection.close();
  return dialect!;
}

/** Where brokers may rightly differ, what the one under test does. */
export async function habitsUnderTest() {
  const dialect = await dialectUnderTest();
  const isOneOf = (...names: string[]) => names.includes(dialect);
  const isByPath = isOneOf('embedded', 'rabbitmq');
  return {
    /** Whether `declare: false` keeps a missing queue from being made. The others go by their own settings. */
    obeysDeclare: isByPath || isOneOf('rabbitmq3'),
    keepsModifyAnnotations: isByPath,
    /** Whether `undeliverableHere` dead-letters, rather than leave the message to other consumers. */
    deadLettersUndeliverable: !isOneOf('artemis', 'qpid', 'generic'),
    /** Whether a released message goes to others only once its link has ended. */
    keepsReleased: isOneOf('activemq'),
    /** Where a message is that was too large to copy: with the broker's dead letters if it keeps them, else in its queue. */
    placeOfOversized: (queue: string) => (isByPath ? `${queue}.dlq` : isOneOf('activemq') ? 'ActiveMQ.DLQ' : queue),
    /** Artemis accepts a reply to any address, and drops it. */
    refusesLostReplies: !isOneOf('artemis'),
    /** The address of a reply queue that has gone with its caller. */
    lostReplyAddress: (name: string) => (isOneOf('activemq') ? `temp-queue://${name}` : `/queues/${name}`),
  };
}

export async function put(url: string, queue: string, ...messages: Message[]) {
  const connection = await open(url);
  const sender = await connection.openSender({ queue });
  await Promise.all(messages.map((message) => sender.send(message)));
  await connection.close();
}

/** A real broker's queues are read by rhea. RabbitMQ needs them declared first, which the sender of `put` does. */
async function witnessOf(url: string, queue: string) {
  await put(url, queue);
  return witness(url, queue);
}

/** Takes messages off a queue, waiting for each. */
export async function take(url: string, queue: string, count = 1) {
  if (onRealBroker) return (await witnessOf(url, queue)).take(count, () => false);
  const connection = await open(url);
  const receiver = await connection.openReceiver({ queue }, { prefetch: 0 });
  receiver.addCredit(count);
  const messages: Message[] = [];
  while (messages.length < count) {
    const delivery = (await receiver.receive())!;
    messages.push(delivery.message);
    await delivery.accept();
  }
  await receiver.close();
  await connection.close();
  return messages;
}

/** Takes all that a queue holds now, with rhea. A marker sent after it shows where that ends, on any broker. */
export async function takeAll(url: string, queue: string) {
  const [outside, marker] = [await witnessOf(url, queue), unique('marker')];
  await outside.send({ subject: marker, durable: true, body: '' });
  return (await outside.take(100_000, ({ subject }) => subject === marker)).slice(0, -1);
}

export const json = (data: unknown, fields: Message = {}): Message => ({
  contentType: 'application/json',
  body: Buffer.from(JSON.stringify(data)),
  ...fields,
});
export const dataOf = (message: Message) => JSON.parse(String(message.body));

/** A management request to RabbitMQ 4 about a queue. */
export async function manageQueue(url: string, verb: string, queue: string, body: unknown = null) {
  const connection = await open(url);
  const { context } = connection.keeper.physical!.dialect as any;
  const reply = await context.request(
    { address: '/management', paired: true },
    { subject: verb, to: queuePath(queue), body },
  );
  await connection.close();
  return { status: reply.subject as string, body: reply.body as Map<string, any> };
}
