// What RabbitMQ 4.3.5 was seen to do, and 4.0 does not. The rest is run on 4.0 itself, in test/brokers.
import { expect, test } from '@jest/globals';
import { AmqpConsumer, MessageRejected, MessageReleased, Retry } from '../../../lib/index.js';
import { done, onEvent, startApp, startClient } from '../../support/app.js';
import { json, open, scripted } from '../../support/broker.js';
import { Log, range } from '../../support/events.js';
import { OPENS, startStandIn, type Habits } from '../../support/stand-in.js';

const UNAUTHORIZED = { condition: 'amqp:unauthorized-access', description: 'access refused' };
const ROUTE = {
  'x-dead-letter-exchange': '',
  'x-dead-letter-routing-key': 'q.dlq',
  'x-dead-letter-strategy': 'at-least-once',
  'x-overflow': 'reject-publish',
};

/** Every queue is a quorum queue. A request about one that the user has no right to ends the session. */
function startRabbit(mayLook: (path: string) => boolean = () => true, habits: Habits = {}) {
  const queue = { subject: '200', body: { type: 'quorum', leader: 'node', arguments: ROUTE } };
  return startStandIn(OPENS.rabbitmq43, {
    answers: ({ to }) => (mayLook(to!) ? queue : { error: UNAUTHORIZED }),
    ...habits,
  });
}

/** After its consumer timeout it releases each delivery without settling it. */
function timeOut({ link }, count) {
  const state = { kind: 'released' };
  link.session.write({ kind: 'disposition', role: 'sender', first: 0, last: count - 1, settled: false, state });
}

test('deliveries past the consumer timeout are settled and reported, the running one is told, and the waiting one is not run', async () => {
  const [broker, contexts] = [await startRabbit(), new Log()];
  const handle = (n, context) => {
    contexts.add({ n, signal: context.signal });
    if (n === 0) return new Promise((resolve) => context.signal.addEventListener('abort', resolve));
  };
  const { errors } = await startApp(broker.url, [onEvent('q', handle)], { concurrency: 1, prefetch: 5 });
  await broker.deliver('/queues/q', json(0), json(1));
  const source = await broker.sourceAt('/queues/q');
  await contexts.count(1);
  await broker.deliver('/queues/q', json(2));
  await (await open(broker.url)).openSender('/queues/round-trip');
  timeOut(source, 2);
  await broker.outcomes.count(3);
  expect(contexts.items.map(({ n }) => n)).toEqual([0, 2]);
  expect(contexts.items[0].signal.reason.message).toContain('consumer timeout');
  expect(broker.outcomes.items.map(({ kind }) => kind)).toEqual(['released', 'released', 'accepted']);
  expect((await errors.count(2)).map(({ action }) => action)).toEqual(['redeliver', 'redeliver']);
});

test('the plain client hands out no delivery that has timed out', async () => {
  const [broker, errors] = [await startRabbit(), new Log()];
  const receiver = await (await open(broker.url, { onError: errors.add })).openReceiver({ queue: 'q' });
  await broker.deliver('/queues/q', json(0), json(1), json(2));
  const first = (await receiver.receive())!;
  timeOut(await broker.sourceAt('/queues/q'), 2);
  await errors.count(2);
  expect([first.isLost, String((await receiver.receive())!.message.body)]).toEqual([true, '2']);
  await expect(first.accept()).rejects.toThrow('took back');
});

test('a flow follows the release of a delivery that has timed out, as the broker waits for one', async () => {
  const { connection, script } = await scripted({ dialect: 'generic' }, OPENS.rabbitmq43);
  const opening = connection.openReceiver('/queues/q');
  const link = await script.acceptLink();
  await script.expect('flow');
  const first = script.transfer(link, json(1));
  await (await opening).receive();
  script.send({ kind: 'disposition', role: 'sender', first, state: { kind: 'released' } }, link.channel);
  script.ignored.clear();
  await script.expect('disposition', { settled: true, state: { kind: 'released' } });
  expect((await script.expect('flow')).handle).toBe(link.handle);
});

test('a look that is refused fails none of those that were on their way with it', async () => {
  const broker = await startRabbit((path) => /[02468]$/.test(path));
  const connection = await open(broker.url, { declare: false });
  const receivers = await Promise.all(range(40).map((n) => connection.openReceiver({ queue: `q${n}` })));
  const wasSeen = receivers.map(({ sourcePlan }) => sourcePlan!.retryOutcome !== undefined);
  expect(wasSeen).toEqual(range(40).map((n) => n % 2 === 0));
});

test('the queues of many links are looked up together, not one in each round trip', async () => {
  const requests = new Log();
  const connection = await open((await startRabbit(undefined, { answers: requests.add })).url);
  for (const n of range(100)) connection.openReceiver({ queue: `q${n}` }).catch(() => {});
  expect(new Set((await requests.count(32)).map(({ to }) => to)).size).toBe(32);
});

test('a dead letter that its full queue refuses is held, since a rejection would drop it', async () => {
  const queue = { subject: '200', body: { type: 'classic', arguments: ROUTE } };
  const broker = await startRabbit(undefined, { answers: () => queue, onMessage: () => ({ kind: 'rejected' }) });
  await startApp(broker.url, [onEvent('q', () => Promise.reject(new MessageRejected('no')))]);
  await broker.deliver('/queues/q', json(1));
  await broker.messages.count(2);
  expect(broker.outcomes.items).toEqual([]);
});

test('a streamed dead letter that its full queue refuses is released for another copy, not rejected', async () => {
  const queue = { subject: '200', body: { type: 'classic', arguments: ROUTE } };
  const broker = await startRabbit(undefined, { answers: () => queue, onMessage: () => ({ kind: 'rejected' }) });
  const handler = onEvent('q', () => Promise.reject(new MessageRejected('no')), AmqpConsumer({ stream: true }));
  await startApp(broker.url, [handler]);
  await broker.deliver('/queues/q', { messageId: 'm', body: Buffer.from('whole') });
  expect([await broker.outcomes.count(1), broker.messages.items.length]).toMatchObject([[{ kind: 'released' }], 1]);
});

test('an emit needs no right to look at its queue', async () => {
  const broker = await startRabbit(() => false);
  await done(startClient(broker.url).emit('q', 1));
  expect(broker.messages.items).toMatchObject([{ address: '/queues/q' }]);
});

test("a user who may only read its queue has the queue's own route keep a dead letter, with the reason", async () => {
  const refuses = ({ target }) => target.address === '/queues/q.dlq' && UNAUTHORIZED;
  const broker = await startRabbit((path) => path === '/queues/q', { refuses });
  await startApp(broker.url, [onEvent('q', () => Promise.reject(new MessageRejected('no')))]);
  await broker.deliver('/queues/q', json(1));
  expect(await broker.outcomes.count(1)).toMatchObject([
    { kind: 'modified', undeliverableHere: true, messageAnnotations: { 'x-opt-dead-letter-description': 'no' } },
  ]);
});

test('replies come by direct reply-to where no queue may be declared', async () => {
  const broker = await startRabbit((path) => path === '/queues/q');
  void done(startClient(broker.url).send('q', 1)).catch(() => {});
  const [{ message }] = await broker.messages.count(1);
  const { link } = await broker.sourceAt(message.replyTo);
  expect(link.remote).toMatchObject({
    sndSettleMode: 'settled',
    source: { capabilities: ['rabbitmq:volatile-queue'] },
  });
  expect(link.credit).toBeGreaterThan(100_000);
});

test('a long retry waits in its own queue, which counts the attempts', async () => {
  const [broker, attempts] = [await startRabbit(), new Log()];
  const handle = (_, context) => (attempts.add(context.getAttempt()), Promise.reject(new Error('no')));
  const retry = Retry({ attempts: 5, delay: 60_000, maxDelay: 60_000, inBrokerFrom: 1000 });
  await startApp(broker.url, [onEvent('q', handle, retry)], { declare: false });
  // Its first retry waited in the delay queues of format 1.
  await broker.deliver('/queues/q', json(1, { applicationProperties: { 'retry-attempts': 1 } }));
  const [{ kind, messageAnnotations }] = await broker.outcomes.count(1);
  expect([kind, messageAnnotations['x-opt-delivery-time'] > Date.now() + 10_000]).toEqual(['modified', true]);
  const asLong = { 'x-opt-retry-attempts': BigInt(messageAnnotations['x-opt-retry-attempts']) };
  await broker.deliver(
    '/queues/q',
    json(1, { applicationProperties: { 'retry-attempts': 1 }, messageAnnotations: asLong }),
  );
  expect([await attempts.count(2), broker.messages.items]).toEqual([[2, 3], []]);
});

test('a message that keeps being released is reported, as nothing limits that', async () => {
  const broker = await startRabbit();
  const { errors } = await startApp(broker.url, [onEvent('q', () => Promise.reject(new MessageReleased()))]);
  await broker.deliver(
    '/queues/q',
    ...[6, 7].map((count) => json(1, { messageAnnotations: { 'x-acquired-count': count } })),
  );
  await broker.outcomes.count(2);
  expect(errors.items.filter(({ scope }) => scope === 'settlement')).toMatchObject([
    { error: { name: 'MessageKeepsReturningError', message: expect.stringContaining('8 times') } },
  ]);
});

test('a dead letter is not routed by the x-cc of its original', async () => {
  const broker = await startRabbit();
  await startApp(broker.url, [onEvent('q', () => Promise.reject(new MessageRejected('no')))]);
  await broker.deliver('/queues/q', json(1, { subject: 'q', messageAnnotations: { 'x-cc': ['other'], 'x-own': 1 } }));
  const { messageAnnotations } = (await broker.messages.count(1))[0].message;
  expect([messageAnnotations['x-own'], messageAnnotations['x-cc']]).toEqual([1, undefined]);
});
