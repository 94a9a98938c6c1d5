// What Qpid Broker-J 9.1.0 was seen to do.
import { expect, test } from '@jest/globals';
import { buffer } from 'node:stream/consumers';
import { Uuid, type Receiver } from '../../../lib/client/index.js';
import { startClient } from '../../support/app.js';
import { json, open, scripted, startProxy } from '../../support/broker.js';
import { Log } from '../../support/events.js';
import { OPENS, startStandIn } from '../../support/stand-in.js';

const refuses = ({ source }) =>
  /^(?!amq\.)[^/]*\//.test(source.address ?? '') && { condition: 'amqp:not-found' as const };

test.each([
  ['amq.fanout', 'amq.fanout'],
  ['orders.eu', 'amq.topic/orders.eu'],
])('the topic %s is %s, to send and to receive', async (topic, path) => {
  const connection = await open((await startStandIn(OPENS.qpid, { refuses })).url);
  const links = [await connection.openSender({ topic }), await connection.openReceiver({ topic, subscription: 's' })];
  expect([connection.dialect, ...links.map(({ address }) => address)]).toEqual(['qpid', path, path]);
});

test.each(['s', undefined])(
  'the subscription %s is refused if it gets a queue for its exchange',
  async (subscription) => {
    const proxy = await startProxy((await startStandIn(OPENS.qpid, { refuses })).url);
    proxy.intercept((frame, from) => {
      const { body } = frame;
      if (from === 'client' || body?.kind !== 'attach' || body.source?.address !== 'amq.fanout') return frame;
      return { ...frame, body: { ...body, source: { ...body.source, capabilities: ['queue'] } } };
    });
    const connection = await open(proxy.url);
    await expect(connection.openReceiver({ topic: 'amq.fanout', subscription })).rejects.toMatchObject({
      name: 'ConfigurationError',
      message: expect.stringContaining('Use the topic "amq.fanout/#"'),
    });
    expect((await connection.openReceiver({ topic: 'amq.fanout/#', subscription })).address).toBe('amq.fanout/#');
  },
);

test('a link that is opened after its exchange was made goes to that exchange', async () => {
  let exists = false;
  const broker = await startStandIn(OPENS.qpid, { refuses: (attach) => !exists && refuses(attach) });
  const connection = await open(broker.url);
  const before = await connection.openSender({ topic: 'orders' });
  exists = true;
  const after = await connection.openSender({ topic: 'orders' });
  expect([before.address, after.address]).toEqual(['amq.topic/orders', 'orders']);
});

test('a delay is sent, although the connection does not offer it', async () => {
  const broker = await startStandIn(OPENS.qpid);
  const sender = await (await open(broker.url)).openSender({ queue: 'q' });
  await sender.send(json(1), { deliverAt: new Date(4_000_000_000_000) });
  expect(broker.messages.items[0].message.messageAnnotations).toEqual({ 'x-opt-delivery-time': 4_000_000_000_000n });
});

test("a redrive binds the subscription's own queue, and sends there", async () => {
  const requests = new Log();
  const answers = (request) => {
    requests.add(request);
    const correlationId = new Uuid(Buffer.from(request.messageId.replaceAll('-', ''), 'hex'));
    return { correlationId, applicationProperties: { statusCode: 200 } };
  };
  const broker = await startStandIn(OPENS.qpid, { refuses, answers });
  const moved = startClient(broker.url).redriveDeadLetters({ topic: 'a_b', subscription: 's' }, { limit: 1 });
  await broker.deliver('a_b.s.dlq', json(1));
  const queue = 'qpidsub_/_global__/a__b_:s_/durable';
  expect([await moved, broker.messages.items[0].address]).toEqual([1, `amq.direct/${queue}`]);
  expect(requests.items).toMatchObject([{ applicationProperties: { operation: 'bind', destination: queue } }]);
});

test('a streamed body arrives whole, although its frames overrun the session window', async () => {
  const { connection, script } = await scripted({}, OPENS.qpid);
  const opening = connection.openReceiver({ queue: 'q' }, { stream: true });
  const link = await script.acceptLink();
  await script.expect('flow');
  const body = Buffer.alloc(1 << 20, 'abc');
  script.transfer(link, { body }, {}, 1000);
  expect(body.equals(await buffer((await (await opening).receive())!.stream))).toBe(true);
});

test('every sender lists the outcome rejected, without which an unroutable message ends its link', async () => {
  const broker = await startStandIn(OPENS.qpid);
  const connection = await open(broker.url);
  for (const address of [null, { queue: 'q' }]) await connection.openSender(address);
  const outcomes = expect.arrayContaining(['amqp:rejected:list']);
  expect(broker.attaches.items).toMatchObject([{ source: { outcomes } }, { source: { outcomes } }]);
});

test.each([
  ['closed', (receiver: Receiver) => receiver.close()],
  ['detached', (receiver: Receiver) => receiver.detach()],
  ['attached anew', (receiver: Receiver) => receiver.reattach()],
])('a subscription that is %s gives an error, without which its session would keep its messages', async (_, end) => {
  const proxy = await startProxy((await startStandIn(OPENS.qpid, { refuses })).url);
  const receiver = await (await open(proxy.url)).openReceiver({ topic: 't', subscription: 's' });
  const detaches = new Log();
  proxy.intercept((frame, from) => {
    if (from === 'client' && frame.body?.kind === 'detach') detaches.add(frame.body);
    return frame;
  });
  await end(receiver);
  expect(await detaches.count(1)).toMatchObject([{ closed: false, error: { condition: 'amqp:link:detach-forced' } }]);
});

test('a named subscription never expires, and its link is not one for the broker to store', async () => {
  const broker = await startStandIn(OPENS.qpid, { refuses });
  await (await open(broker.url)).openReceiver({ topic: 't', subscription: 's' });
  expect(broker.attaches.items.at(-1).source).toMatchObject({ expiryPolicy: 'never', durable: 'none' });
});
