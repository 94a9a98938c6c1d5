import { expect } from '@jest/globals';
import { LinkError, TimeoutError } from '../../../lib/client/index.js';
import { json, open, scripted, startBroker, take } from '../../support/broker.js';
import { failureOf, range } from '../../support/events.js';
import { scriptedSender } from '../../support/scripted-sender.js';

test('a timed-out attach is detached and its session ended, and a late answer does no harm', async () => {
  const { connection, script } = await scripted();
  const failure = failureOf(connection.openSender('q', { timeout: 20 }));
  const channel = await script.acceptSession();
  const { name, handle } = await script.expect('attach');
  expect(await failure).toBeInstanceOf(TimeoutError);
  await script.expect('detach', { handle });
  await script.expect('end');
  script.send({ kind: 'attach', name, handle, role: 'receiver', target: {} }, channel);
  script.send({ kind: 'detach', handle, closed: true }, channel);
  script.send({ kind: 'end' }, channel);
  const opening = connection.openSender('q');
  await script.acceptLink();
  await opening;
  expect(connection.keeper.physical!.engine.connection.sessions.flatMap(({ links }) => links)).toHaveLength(1);
});

test('a link that the policy gives up on fails its work, and says so', async () => {
  const { script, sender, link, errors } = await scriptedSender({
    errorPolicy: { onLinkError: () => ({ retry: false }) },
  });
  const failure = failureOf(sender.send({ body: 1 }));
  script.send({ kind: 'detach', handle: link.handle, closed: true, error: { condition: 'vendor:gone' } }, link.channel);
  const error = await sender.closed;
  expect([error instanceof LinkError, await failure, sender.state, sender.error]).toEqual([
    true,
    error,
    'failed',
    error,
  ]);
  expect(errors.items).toMatchObject([{ error, scope: 'link', isFinal: true, link: sender }]);
});

test('a link redirect is followed to another address, and to another broker', async () => {
  const broker = await startBroker();
  const { script, sender, link } = await scriptedSender();
  const redirect = async ({ handle, channel }, info) => {
    script.send({ kind: 'detach', handle, closed: true, error: { condition: 'amqp:link:redirect', info } }, channel);
    await script.expect('detach');
    await script.expect('end');
  };
  await redirect(link, { address: 'moved' });
  const moved = await script.acceptLink();
  expect(moved.target!.address).toBe('moved');
  await redirect(moved, { 'network-host': '127.0.0.1', port: broker.port, address: 'far' });
  await sender.send(json(1));
  expect(await take(broker.url, 'far')).toHaveLength(1);
});

test('hundreds of links fit few channels and handles', async () => {
  const broker = await startBroker({ channelMax: 7, handleMax: 63 });
  const connection = await open(broker.url);
  const senders = await Promise.all(range(300).map((n) => connection.openSender(`q${n}`)));
  await Promise.all(senders.map((sender) => sender.send(json(1))));
  expect(broker.queues).toHaveLength(300);
});

test('a durable subscription that is closed while it attaches again is only detached', async () => {
  const { connection, script } = await scripted({}, { offeredCapabilities: ['SHARED-SUBS'] });
  const opening = connection.openReceiver({ topic: 't', subscription: 's' });
  const { handle, channel } = await script.acceptLink();
  const receiver = await opening;
  script.send({ kind: 'detach', handle }, channel);
  await script.expect('detach');
  await script.expect('end');
  await script.acceptSession();
  await script.expect('attach');
  void receiver.close();
  expect((await script.expect('detach')).closed).toBeFalsy();
});

test('a link waits for the channel of a session that is ending', async () => {
  const connection = await open((await startBroker({ channelMax: 0 })).url);
  await (await connection.openSender('first')).close();
  expect((await connection.openSender('second')).state).toBe('open');
});
