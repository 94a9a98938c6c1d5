import { expect, test } from '@jest/globals';
import { parseSelector } from '../../lib/testing/broker/selector.js';
import { dataOf, json, open, put, startBroker, startPeer, startProxy, take } from '../support/broker.js';
import { Log, range } from '../support/events.js';

test('higher priority goes first, and a message given back keeps its place', async () => {
  const { url } = await startBroker();
  await put(url, 'q', json('low', { priority: 1 }), json('first'), json('high', { priority: 9 }), json('second'));
  const receiver = await (await open(url)).openReceiver('q', { prefetch: 2 });
  await receiver.receive();
  await receiver.close();
  expect((await take(url, 'q', 4)).map((message) => [dataOf(message), message.deliveryCount])).toEqual([
    ['high', 1],
    ['first', undefined],
    ['second', undefined],
    ['low', undefined],
  ]);
});

test('an expired message is dead-lettered without any consumer', async () => {
  const broker = await startBroker();
  expect(await broker.deliver('q', 1, { ttl: 1 })).toBe('dead-lettered');
  expect(broker.deadLetters('q')[0].message.applicationProperties).toMatchObject({ 'dead-letter-reason': 'expired' });
});

test('consumers take turns, but a group stays with one', async () => {
  const broker = await startBroker();
  const connection = await open(broker.url);
  const receivers = [await connection.openReceiver('q'), await connection.openReceiver('q')];
  const sender = await connection.openSender('q');
  await Promise.all(
    [...range(4).map((n) => json(n)), ...range(3).map((n) => json(n, { groupId: 'g' }))].map((message) =>
      sender.send(message),
    ),
  );
  await Promise.all(receivers.map((receiver) => receiver.drain()));
  expect(receivers.map(({ queued }) => queued)).toEqual([5, 2]);
});

test('the relay reaches a dynamic node, which goes with its link', async () => {
  const connection = await open((await startBroker()).url);
  const [receiver, relay] = [await connection.openReceiver({ dynamic: true }), await connection.openSender(null)];
  await relay.send(json(1, { to: receiver.address }));
  expect(dataOf((await receiver.receive())!.message)).toBe(1);
  await receiver.close();
  await expect(relay.send(json(2, { to: receiver.address }))).rejects.toMatchObject({ outcome: 'released' });
});

test.each([
  ["region = 'eu' AND (count > 2 OR big >= 5e3)", true],
  ["region IN ('us', 'it''s') or not flag", false],
  ['count * 2 + 1 BETWEEN -1 AND 7', true],
  ["region LIKE 'e_' AND JMSType NOT LIKE 'a!%%' ESCAPE '!'", true],
  ['missing = 1 OR NOT (missing = 1)', false],
  ['missing IS NULL AND flag IS NOT NULL AND flag = TRUE', true],
  ['region = 1', false],
])('the selector %s gives %s', (text, result) => {
  expect(
    parseSelector(text)({ subject: 'ab', applicationProperties: { region: 'eu', count: 3, big: 10n, flag: true } }),
  ).toBe(result);
});

test.each(['a =', 'a ; b', '(a', 'a NOT', 'a b'])('the selector %s is refused at attach', async (selector) => {
  await expect((await open((await startBroker()).url)).openReceiver({ queue: 'q', selector })).rejects.toMatchObject({
    condition: 'amqp:invalid-field',
  });
});

test('the proxy delays, rewrites and logs frames, without secrets', async () => {
  const [broker, lines] = [await startBroker(), new Log()];
  const proxy = await startProxy(broker.url.replace('//', '//u:hunter2@'), lines.add);
  proxy.delay = 1;
  proxy.intercept((frame) =>
    frame.body?.kind === 'attach' && frame.body.role === 'sender'
      ? { ...frame, body: { ...frame.body, target: { address: 'rewritten' } } }
      : frame,
  );
  await put(proxy.url, 'q', json('hunter2'));
  expect(broker.queues).toEqual(['rewritten']);
  expect(lines.items.map((line) => JSON.parse(line))).toContainEqual(
    expect.objectContaining({ from: 'client', kind: 'transfer', payloadSize: expect.any(Number) }),
  );
  expect(lines.items.join()).not.toMatch(/hunter2|68756e74/);
});

test('a script fails with what it expected and what came', async () => {
  const peer = await startPeer();
  const connecting = open(peer.url);
  const script = Object.assign(await peer.accept(), { delay: 1 });
  await script.handshake();
  void (await connecting).close({ timeout: 100 });
  await expect(script.expect('begin')).rejects.toThrow('Expected [0] begin, got [0] close');
});
