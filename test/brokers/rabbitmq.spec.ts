import { expect, test } from '@jest/globals';
import { AuthenticationError, connect } from '../../lib/client/index.js';
import { AmqpConsumer, AmqpRecord, MessageRejected, MessageTooLargeError } from '../../lib/index.js';
import { done, onEvent, startApp, startClient } from '../support/app.js';
import {
  brokerUrl,
  dataOf,
  json,
  manageQueue,
  open,
  put,
  startProxy,
  take,
  takeAll,
  unique,
} from '../support/broker.js';
import { later } from '../support/cleanup.js';
import { failureOf, Log, range } from '../support/events.js';
import { rabbitMqNode } from '../support/rabbitmq-node.mjs';

const url = await brokerUrl();
const rejecting = (pattern) => onEvent(pattern, () => Promise.reject(new MessageRejected('no')));
const classic = (queue, args = {}) =>
  manageQueue(url, 'PUT', queue, { durable: true, arguments: { 'x-queue-type': 'classic', ...args } });

test('a missing queue is declared as a durable quorum queue with a dead-letter queue', async () => {
  const queue = unique();
  await done(startClient(url).emit(queue, 1));
  const [main, dead] = [
    (await manageQueue(url, 'GET', queue)).body,
    (await manageQueue(url, 'GET', `${queue}.dlq`)).body,
  ];
  expect([main, dead].map((info) => [info.get('type'), info.get('durable')])).toEqual([
    ['quorum', true],
    ['quorum', true],
  ]);
  expect(Object.fromEntries(main.get('arguments'))).toMatchObject({
    'x-dead-letter-routing-key': `${queue}.dlq`,
    'x-dead-letter-strategy': 'at-least-once',
  });
});

test('an existing queue is used as it is, and without a dead-letter route its dead letters are copied', async () => {
  const queue = unique();
  await classic(queue);
  const { client } = await startApp(url, [rejecting(queue)]);
  await done(client.emit(queue, 1));
  expect((await take(url, `${queue}.dlq`))[0].applicationProperties).toMatchObject({ 'dead-letter-description': 'no' });
  expect((await manageQueue(url, 'GET', queue)).body.get('type')).toBe('classic');
});

test('several instances can declare the same queues at once', async () => {
  const [queues, clients] = [range(10).map(() => unique()), range(4).map(() => startClient(url))];
  await Promise.all(clients.map((client) => client.connect()));
  for (const queue of queues) await Promise.all(clients.map((client) => done(client.emit(queue, 1))));
  expect(await takeAll(url, queues[9])).toHaveLength(4);
});

test('a deleted queue is declared again, for its consumer and its sender', async () => {
  const [queue, seen] = [unique(), new Log()];
  const { client, errors } = await startApp(url, [onEvent(queue, seen.add)]);
  await done(client.emit(queue, 1));
  await seen.count(1);
  await manageQueue(url, 'DELETE', queue);
  await errors.count(2);
  await done(client.emit(queue, 2));
  expect([await seen.count(2), errors.items.map(({ error }: any) => error.condition)]).toEqual([
    [1, 2],
    ['amqp:resource-deleted', 'amqp:resource-deleted'],
  ]);
});

test.each(['queue', 'subscription'])(
  'a %s that was deleted under an idle sender fails one send, and is then declared again',
  async (kind) => {
    const topic = unique();
    const queue = `${topic}.s`;
    const sender = await (await open(url)).openSender(kind === 'queue' ? { queue } : { topic, subscription: 's' });
    await manageQueue(url, 'DELETE', queue);
    expect((await failureOf(sender.send(json(1)))).outcome).toBe('released');
    await sender.send(json(2));
    expect((await take(url, queue)).map(dataOf)).toEqual([2]);
  },
);

test("hundreds of patterns fit the broker's limits, and a faulty link does not keep knocking over its siblings", async () => {
  const [prefix, seen] = [unique(), new Log()];
  const patterns = range(300).map((n) => `${prefix}.${n}`);
  const addresses = Object.fromEntries(
    patterns.map((queue) => [
      queue,
      { queue, type: 'classic' as const, arguments: { 'x-dead-letter-exchange': null } },
    ]),
  );
  const { client, server, errors } = await startApp(
    url,
    patterns.map((pattern) => onEvent(pattern, seen.add)),
    { addresses },
  );
  await Promise.all(patterns.map((pattern) => done(client.emit(pattern, pattern))));
  await seen.count(300);

  const connection = client.unwrap();
  expect((await failureOf(connection.openSender(`/queues/${prefix}.missing`))).condition).toBe('amqp:not-found');
  await Promise.all(patterns.map((pattern) => done(client.emit(pattern, `again ${pattern}`))));
  await seen.until((items) => new Set(items).size === 600);
  expect([errors.items.length < 20, server.health().ready]).toEqual([true, true]);
}, 120_000);

test('what RabbitMQ would end a session for fails its own send only', async () => {
  const queue = unique();
  const client = startClient(url);
  const results = await Promise.allSettled(
    [Buffer.alloc(17 * 1024 * 1024), new AmqpRecord(1, { messageAnnotations: { plain: 1 } }), 2].map((data) =>
      done(client.emit(queue, data)),
    ),
  );
  expect(results).toMatchObject([
    { reason: expect.any(MessageTooLargeError) },
    { reason: { message: expect.stringContaining('begin with x-') } },
    { status: 'fulfilled' },
  ]);
  const sender = await (await open(url)).openSender({ queue });
  const raw = await Promise.allSettled([
    sender.send(json(3)),
    sender.sendEncoded(Buffer.from('not AMQP')),
    sender.send(json(4)),
  ]);
  expect(raw.map(({ status }) => status)).toEqual(['fulfilled', 'rejected', 'fulfilled']);
  expect([...new Set((await takeAll(url, queue)).map(dataOf))]).toEqual([2, 3, 4]);
});

test('a full queue rejects, and a topic without a subscription releases', async () => {
  const queue = unique();
  const client = startClient(url, {
    addresses: { full: { queue, type: 'classic', arguments: { 'x-max-length': 1 } }, nobody: { topic: unique() } },
  });
  await done(client.emit('full', 1));
  expect([
    (await failureOf(done(client.emit('full', 2)))).outcome,
    (await failureOf(done(client.emit('nobody', 1)))).outcome,
  ]).toEqual(['rejected', 'released']);
});

test('a queue is bound to exchanges, and a delayed message reaches a topic', async () => {
  const [queue, exchange, seen] = [unique(), unique(), new Log()];
  const addresses = {
    bound: { queue, anySubject: true, bindings: [{ exchange, key: 'a.#' }] },
    out: { topic: 'a.b', exchange },
    unheard: { topic: 'z', exchange },
  };
  const { client } = await startApp(url, [onEvent('bound', seen.add)], { addresses });
  // More than a level can hold of messages that it cannot route.
  await Promise.all(range(40).map(() => done(client.emit('unheard', new AmqpRecord(0, { delay: 150 })))));
  await done(client.emit('out', new AmqpRecord('later', { delay: 150 })));
  await done(client.emit('out', 'now'));
  expect((await seen.count(2)).sort()).toEqual(['later', 'now']);
});

test('a stream is read from an offset', async () => {
  const queue = unique();
  const connection = await open(url);
  const sender = await connection.openSender({ queue, type: 'stream' });
  for (const n of range(5)) await sender.send(json(n));
  const firstFrom = async (offset) =>
    dataOf((await (await connection.openReceiver({ queue, offset })).receive())!.message);
  expect([await firstFrom('first'), await firstFrom(3), await firstFrom(new Date(0))]).toEqual([0, 3, 0]);
  await put(url, `${queue}.plain`);
  await expect(connection.openReceiver({ queue: `${queue}.plain`, offset: 0 })).rejects.toThrow('not a stream');
});

test('after a reconnect a stream goes on at the first message that was not settled', async () => {
  const [queue, proxy] = [unique(), await startProxy(url)];
  const sender = await (await open(url)).openSender({ queue, type: 'stream' });
  const receiver = await (await open(proxy.url)).openReceiver({ queue });
  for (const n of range(2)) await sender.send(json(n));
  await (await receiver.receive())!.accept();
  await receiver.receive();
  proxy.cut();
  await sender.send(json(2));
  expect([await receiver.receive(), await receiver.receive()].map((delivery) => dataOf(delivery!.message))).toEqual([
    1, 2,
  ]);
});

test('a wrong password and a wrong virtual host fail at once, by name', async () => {
  const changed = (parts) =>
    connect({ url: Object.assign(new URL(url), parts).href, onError: ({ error }) => retried.push(error) });
  const retried: unknown[] = [];
  expect(await failureOf(changed({ username: 'guest', password: 'wrong' }))).toBeInstanceOf(AuthenticationError);
  expect([(await failureOf(changed({ pathname: '/nowhere' }))).message, retried]).toEqual([
    expect.stringContaining('nowhere'),
    [],
  ]);
});

// Users can be made only on the node that with-brokers.sh started.
if (process.env.RABBITMQ_PORT) {
  const { ctl } = rabbitMqNode(Number(process.env.RABBITMQ_PORT));

  test('percent-encoded credentials and a virtual host work, and a missing permission names its fix', async () => {
    const [name, password] = [unique('a@b c'), 'p/:%#?'];
    await Promise.all([ctl('add_vhost', name), ctl('add_user', name, password)]);
    later(() => ctl('delete_vhost', name));
    await ctl('set_permissions', '-p', name, name, '^mine|amq.default', '.*', '.*');
    const [user, secret] = [name, password].map(encodeURIComponent);
    const client = startClient(`amqp://${user}:${secret}@${new URL(url).host}/${user}`);
    const queue = unique('mine');
    await done(client.emit(queue, 1));
    expect((await manageQueue(url, 'GET', queue)).status).toBe('404');
    expect((await failureOf(done(client.emit('theirs', 1)))).message).toMatch(
      /configure access.*permissions.*declare: false/,
    );
    await done(client.emit(unique('mine'), 1));
  }, 60_000);
}

test('a key keeps its order on a quorum queue when five cuts strike a pattern that takes few messages', async () => {
  const [queue, proxy, handled] = [unique(), await startProxy(url), new Log()];
  let isDown = true;
  const handle = (n) => (isDown ? Promise.reject(new Error('down')) : handled.add(n));
  const consumer = AmqpConsumer({ orderBy: () => 'k', prefetch: 8, breaker: { failures: 1, wait: 20, maxWait: 20 } });
  const { client } = await startApp(url, []);
  await Promise.all(range(12).map((n) => done(client.emit(queue, n))));
  const options = { retry: { attempts: 1000, delay: 2, maxDelay: 20 } };
  const { errors } = await startApp(proxy.url, [onEvent(queue, handle, consumer)], options);
  for (let cuts = 0; cuts < 5; cuts++) {
    await errors.count(errors.items.length + 5);
    proxy.cut();
  }
  isDown = false;
  expect(await handled.count(12)).toEqual(range(12));
});
