import { expect, test } from '@jest/globals';
import { open, scripted, startBroker, startProxy } from '../../support/broker.js';
import { failureOf, range, turn } from '../../support/events.js';
import { startStandIn } from '../../support/stand-in.js';

/** Opens links in this order, and gives the roles that each session has then. */
async function rolesOfSessions(links: string[], channelMax?: number) {
  const proxy = await startProxy((await startBroker()).url);
  const roles = new Map<number, Set<string>>();
  proxy.intercept((frame, from) => {
    const { channel, body } = frame;
    if (from === 'broker') return body?.kind === 'open' ? { ...frame, body: { ...body, channelMax } } : frame;
    if (body?.kind === 'attach') roles.set(channel, (roles.get(channel) ?? new Set<string>()).add(body.role));
    return frame;
  });
  const connection = await open(proxy.url);
  for (const link of links) {
    if (link === 'coordinator') await connection.beginTransaction();
    else await (link === 'sender' ? connection.openSender('q') : connection.openReceiver('q'));
  }
  return [...roles.values()].map((each) => [...each].sort().join(' and '));
}

const times = (count: number, link: string) => range(count).map(() => link);

test.each([
  ['senders', ['receiver', ...times(90, 'sender')]],
  ['receivers', ['sender', ...times(90, 'receiver')]],
  ['senders that came first', [...times(45, 'sender'), ...times(5, 'receiver'), ...times(45, 'sender')]],
])('among many %s a receiver shares no session with a sender', async (_, links) => {
  const sessions = await rolesOfSessions(links);
  expect(new Set(sessions)).toEqual(new Set(['receiver', 'sender']));
  expect(sessions.length).toBeLessThanOrEqual(41);
});

test('a coordinator that finds no channel joins the senders', async () => {
  const sessions = await rolesOfSessions(['receiver', 'sender', 'sender', ...times(6, 'coordinator')], 3);
  expect(sessions).toEqual(['receiver', 'sender', 'sender', 'sender']);
});

test('with a single channel all links share it', async () => {
  expect(await rolesOfSessions(['receiver', 'sender', 'coordinator'], 0)).toEqual(['receiver and sender']);
});

test('the session of a cancelled open ends only after its begin is answered', async () => {
  const { connection, script } = await scripted();
  const abort = new AbortController();
  const failure = failureOf(connection.openSender('q', { signal: abort.signal }));
  const { channel } = await script.expect('begin');
  await script.expect('attach');
  abort.abort();
  await Promise.all([failure, script.expect('detach')]);
  await turn();
  expect(connection.keeper.physical!.engine.connection.sessions[0].localState).toBe('open');
  const windows = { nextOutgoingId: 0, incomingWindow: 100, outgoingWindow: 100 };
  script.send({ kind: 'begin', remoteChannel: channel, ...windows }, channel);
  await script.expect('end');
});

test('on RabbitMQ 3, which gives messages back only with their session, no receiver shares one', async () => {
  const proxy = await startProxy((await startBroker()).url);
  const channels = new Set<number>();
  proxy.intercept((frame, from) => {
    if (from === 'client' && frame.body?.kind === 'attach') channels.add(frame.channel);
    return frame;
  });
  const connection = await open(proxy.url, { dialect: 'rabbitmq3' });
  await Promise.all(range(50).map(() => connection.openReceiver('q')));
  expect(channels.size).toBe(50);
});

test('with few channels, a link is not refused for the faults of those that open beside it', async () => {
  const refuses = ({ target }) => target.address === 'missing' && { condition: 'amqp:not-found' };
  const broker = await startStandIn({ channelMax: 7 }, { refuses, refusesWithSession: true });
  const connection = await open(broker.url, { errorPolicy: { delay: 1 } });
  const addresses = range(100).map((n) => (n % 7 === 0 ? 'missing' : 'q'));
  const results = await Promise.allSettled(addresses.map((address) => connection.openSender(address)));
  expect(results.map(({ status }) => (status === 'fulfilled' ? 'q' : 'missing'))).toEqual(addresses);
});
