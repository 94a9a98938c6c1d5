import { fireTimersOf } from '../../support/package-timers.js';
import { expect, test } from '@jest/globals';
import { amqp, redriveDeadLetters } from '../../../lib/client/index.js';
import { json, open } from '../../support/broker.js';
import { Log } from '../../support/events.js';
import { OPENS, startStandIn } from '../../support/stand-in.js';

const EXIT_LIFETIME = 1000;
const LEVEL_LIFETIME = 10_000;
const TEMPORARY = /^\/queues\/nestjs-amqp10\.(subscription|reply)\./;
const FOUND = { subject: '200', body: { type: 'classic', arguments: {} } };
const STREAM = { subject: '200', body: { type: 'stream', arguments: {} } };
const DECLARED = { ...STREAM, subject: '201' };
const MISSING = { subject: '404', body: null };

/** Grants every request, unless `answer` has another reply to it. */
async function openRabbit(answer: (request) => object | void = () => {}) {
  const requests = new Log();
  const broker = await startStandIn(OPENS.rabbitmq43, {
    answers: (request) => (requests.add(request), answer(request) ?? FOUND),
  });
  return { broker, requests, connection: await open(broker.url) };
}

test.each([
  [{ queue: 'q' }, 'destination_queue', 'q'],
  [{ topic: 't', exchange: 'x' }, 'destination_exchange', 'x'],
])('delays to %j are bound again after a while, as it may have been made anew', async (address, field, name) => {
  const { connection, requests } = await openRabbit();
  const sender = await connection.openSender(address);
  const bindingsAfterSend = async () => {
    await sender.send(json(1), { delay: 60_000 });
    return requests.items.filter(({ to, body }) => to === '/bindings' && body.get(field) === name).length;
  };
  expect([await bindingsAfterSend(), await bindingsAfterSend()]).toEqual([1, 1]);
  fireTimersOf(EXIT_LIFETIME);
  expect(await bindingsAfterSend()).toBe(2);
});

test('delayed sends to subscriptions declare each of them once, not once for each message', async () => {
  const { connection, requests } = await openRabbit();
  const senders = await Promise.all(
    ['a', 'b'].map((subscription) => connection.openSender({ topic: 't', subscription })),
  );
  const before = requests.items.length;
  await Promise.all(senders.flatMap((sender) => [1, 2, 3].map((n) => sender.send(json(n), { delay: 60_000 }))));
  const bindings = requests.items
    .slice(before)
    .filter(({ to, body }) => to === '/bindings' && body.get('binding_key') === 't');
  expect(bindings.map(({ body }) => body.get('destination_queue')).sort()).toEqual(['t.a', 't.b']);
});

test('the levels of a delay are declared again after a while, as they may have been deleted', async () => {
  const { connection, requests } = await openRabbit();
  const sender = await connection.openSender({ queue: 'q' });
  const declaredAfterSend = async () => {
    await sender.send(json(1), { delay: 60_000 });
    const paths = ['/queues/nestjs-amqp10.delay.9', '/exchanges/nestjs-amqp10.delay.0'];
    return requests.items.filter(({ subject, to }) => subject === 'PUT' && paths.includes(to)).length;
  };
  expect([await declaredAfterSend(), await declaredAfterSend()]).toEqual([2, 2]);
  fireTimersOf(LEVEL_LIFETIME);
  expect(await declaredAfterSend()).toBe(4);
});

test('a message that is delayed again does not wait in the levels of its earlier delay', async () => {
  const { broker, connection } = await openRabbit();
  const sender = await connection.openSender({ queue: 'q' });
  await sender.send({ ...json(1), messageAnnotations: { 'x-delay-12': 1, 'x-own': 1 } }, { delay: 3_400_000 });
  const { messageAnnotations } = broker.messages.items[0].message;
  expect(messageAnnotations).toMatchObject({ 'x-delay-15': 1, 'x-own': 1 });
  expect(messageAnnotations).not.toHaveProperty('x-delay-12');
});

test('a delivery annotation that would end the link fails its send alone', async () => {
  const sender = await (await openRabbit()).connection.openSender({ queue: 'q' });
  await expect(sender.send({ ...json(1), deliveryAnnotations: { own: 1 } })).rejects.toThrow('begin with x-');
});

test.each([
  [{ offset: 'first' as const }, 'x-queue-type', 'stream'],
  [{ arguments: { 'x-dead-letter-exchange': undefined } }, 'x-dead-letter-exchange', ''],
  [{ arguments: { 'x-queue-type': 'classic' } }, 'x-dead-letter-strategy', undefined],
  [{ arguments: { 'x-queue-type': 'stream' } }, 'x-dead-letter-exchange', undefined],
])('a missing queue with %j is declared with its default %s', async (options, name, value) => {
  const { connection, requests } = await openRabbit(({ subject }) => (subject === 'GET' ? MISSING : DECLARED));
  await connection.openSender({ queue: 'q', ...options });
  const { body } = await requests.find(({ subject, to }) => subject === 'PUT' && to === '/queues/q');
  expect(body.get('arguments').get(name)).toBe(value);
});

test('a queue argument beyond 32 bits is written as a long', async () => {
  const { connection, requests } = await openRabbit(({ subject }) => (subject === 'GET' ? MISSING : DECLARED));
  await connection.openSender({ queue: 'q', arguments: { 'x-message-ttl': 2 ** 31 } });
  const { body } = await requests.find(({ subject, to }) => subject === 'PUT' && to === '/queues/q');
  expect(body.get('arguments').get('x-message-ttl')).toBe(2n ** 31n);
});

test("the queue of a subscription on one of the broker's own exchanges has no reserved name", async () => {
  const { connection } = await openRabbit();
  const receiver = await connection.openReceiver({ topic: 't', subscription: 's', exchange: 'amq.direct' });
  expect(receiver.address).toBe('/queues/amq~2Edirect.t.s');
});

test('a settled send can be delayed', async () => {
  const { broker, connection } = await openRabbit();
  const sender = await connection.openSender({ queue: 'q' }, { settleMode: 'mixed' });
  await sender.send(json(1), { delay: 60_000, settled: true });
  expect(broker.messages.items).toMatchObject([{ message: { messageAnnotations: { 'x-delay-to': 'queue:q' } } }]);
});

async function expectDeletionOfTemporaryQueue(requests: Log) {
  const { to } = await requests.find(({ subject, to }) => subject === 'PUT' && TEMPORARY.test(to));
  expect(await requests.find(({ subject }) => subject === 'DELETE')).toMatchObject({ to });
}

test.each([{ topic: 't' }, { dynamic: true as const }])(
  'the queue for %j is deleted when its receiver is given up before the attach',
  async (address) => {
    const stopping = new AbortController();
    const { connection, requests } = await openRabbit(() => stopping.abort(new Error('enough')));
    await expect(connection.openReceiver(address, { signal: stopping.signal })).rejects.toThrow('enough');
    await expectDeletionOfTemporaryQueue(requests);
  },
);

test('the queue of an unnamed subscription is deleted when it cannot be bound', async () => {
  const { connection, requests } = await openRabbit(({ to }) =>
    to === '/bindings' ? { subject: '400', body: 'no exchange' } : undefined,
  );
  await expect(connection.openReceiver({ topic: 't' })).rejects.toThrow('no exchange');
  await expectDeletionOfTemporaryQueue(requests);
});

test('a redrive for an unnamed subscription leaves no queue that collects the topic', async () => {
  const { connection, requests } = await openRabbit();
  await redriveDeadLetters(connection, { topic: 't' }, { to: { queue: 'q' }, wait: 0 });
  await expectDeletionOfTemporaryQueue(requests);
});

test.each(['next', 'last'] as const)(
  'a stream that is read from %s, and has given nothing yet, skips nothing of an outage',
  async (offset) => {
    const { broker, connection } = await openRabbit(() => ({ ...FOUND, body: { type: 'stream', arguments: {} } }));
    await connection.openReceiver({ queue: 's', offset });
    const opened = Date.now();
    (await broker.sourceAt('/queues/s')).link.close({ condition: 'amqp:link:detach-forced' });
    // The first two are those of the management node.
    const { source } = (await broker.attaches.count(4))[3];
    expect(source.filter['rabbitmq:stream-offset-spec'].value.getTime()).toBeLessThanOrEqual(opened);
  },
);

test.each([
  ['offset', 'first', 'first'],
  ['rabbitmq:stream-offset-spec', 'next', expect.anything()],
])('a stream resumes at one place, though the filter %s says to begin at %s', async (key, start, resumed) => {
  const { broker, connection } = await openRabbit(() => ({ ...FOUND, body: { type: 'stream', arguments: {} } }));
  const filter = { [key]: amqp.described('rabbitmq:stream-offset-spec', start) };
  await connection.openReceiver({ queue: 's' }, { filter });
  (await broker.sourceAt('/queues/s')).link.close({ condition: 'amqp:link:detach-forced' });
  const [first, second] = (await broker.attaches.count(4))
    .slice(2)
    .map(({ source }) => Object.values<any>(source.filter).map(({ value }) => value));
  expect([first, second]).toEqual([[start], [resumed]]);
  expect(second).not.toContain('next');
});

/** Reads one message of a stream, ends the link, and gives what the next link asks for. */
async function resumeStream(address, condition: string, found: object) {
  let lookUp: object = STREAM;
  const { broker, connection, requests } = await openRabbit(({ subject }) => (subject === 'GET' ? lookUp : DECLARED));
  const receiver = await connection.openReceiver(address);
  await broker.deliver('/queues/s', { ...json(1), messageAnnotations: { 'x-stream-offset': 7n } });
  await (await receiver.receive())!.accept();
  lookUp = found;
  (await broker.sourceAt('/queues/s')).link.close({ condition });
  const { source } = (await broker.attaches.count(4))[3];
  const declarations = requests.items.filter(({ subject }) => subject === 'PUT');
  return {
    offset: source.filter?.['rabbitmq:stream-offset-spec'].value.toString(),
    declared: declarations.map(({ body }) => body.get('arguments').get('x-queue-type')),
  };
}

test.each([
  ['is still there goes on', { queue: 's' }, 'amqp:link:detach-forced', STREAM, '8', []],
  ['another has made anew is read from its start', { queue: 's' }, 'amqp:resource-deleted', STREAM, 'first', []],
  ['is missing is declared as a stream', { queue: 's' }, 'amqp:link:detach-forced', MISSING, 'first', ['stream']],
  ['is missing is not declared for a raw address', '/queues/s', 'amqp:resource-deleted', MISSING, 'first', []],
  ['has given way to a queue is read as one', { queue: 's' }, 'amqp:resource-deleted', FOUND, undefined, []],
])('a stream that %s', async (_title, address, condition, found, offset, declared) => {
  expect(await resumeStream(address, condition, found)).toEqual({ offset, declared });
});
