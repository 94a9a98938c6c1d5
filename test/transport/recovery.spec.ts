import { expect, test } from '@jest/globals';
import { decodeMessage } from '../../lib/engine/index.js';
import { ConnectionError, DeliveryLostError, ManualSettlement } from '../../lib/index.js';
import { done, onEvent, onRequest, startApp, startClient } from '../support/app.js';
import { brokerUrl, json, open, put, startProxy, takeAll, unique } from '../support/broker.js';
import { deferred, failureOf, Log, range } from '../support/events.js';

test('after a cut, consumers, senders and the reply address come back', async () => {
  const [proxy, event, request, seen, statuses] = [
    await startProxy(await brokerUrl()),
    unique(),
    unique(),
    new Log(),
    new Log(),
  ];
  const { client, server, errors } = await startApp(proxy.url, [
    onEvent(event, seen.add),
    onRequest(request, (n) => n * 2),
  ]);
  server.status.subscribe(statuses.add);
  expect(await done(client.send(request, 1))).toBe(2);
  proxy.cut();
  await statuses.count(2);
  expect(server.health().ready).toBe(false);
  const [answer] = await Promise.all([done(client.send(request, 2)), done(client.emit(event, 'during'))]);
  expect([answer, await seen.count(1), await statuses.count(3)]).toEqual([
    4,
    ['during'],
    ['connected', 'reconnecting', 'connected'],
  ]);
  expect(await errors.find(({ scope }) => scope === 'connection')).toMatchObject({
    action: 'reconnect',
    error: expect.any(ConnectionError),
  });
});

test('an unconfirmed emit is sent again with the same id', async () => {
  const [url, queue, ids] = [await brokerUrl(), unique(), new Log()];
  const proxy = await startProxy(url);
  const client = startClient(proxy.url, { errorHooks: [{ onError() {} }] });
  await done(client.emit(queue, 'first'));
  const lost = proxy.once(
    ({ body }, from) => from === 'client' && body?.kind === 'transfer',
    ({ payload }) => void ids.add(decodeMessage(payload!).messageId),
  );
  const sent = done(client.emit(queue, 'second'));
  await lost;
  proxy.cut();
  await sent;
  expect((await takeAll(url, queue)).map(({ messageId }) => messageId).slice(1)).toEqual(ids.items);
});

test('a silent broker is found by the idle timeout', async () => {
  const [proxy, pattern, seen] = [await startProxy(await brokerUrl()), unique(), new Log()];
  const { client, errors } = await startApp(proxy.url, [onEvent(pattern, seen.add)], { idleTimeout: 2000 });
  proxy.blackHole();
  await done(client.emit(pattern, 1));
  expect(await seen.count(1)).toEqual([1]);
  expect((errors.items[0].error as Error).message).toMatch(/sent nothing for 2000 ms/);
});

test('a detached consumer says so, and attaches again', async () => {
  const [proxy, pattern, seen, health] = [await startProxy(await brokerUrl()), unique(), new Log(), new Log()];
  const { client, server, errors } = await startApp(proxy.url, [onEvent(pattern, seen.add)]);
  server.status.subscribe(() => health.add(server.health()));
  expect(proxy.detachLinks(({ source }) => source?.address?.includes(pattern) === true)).toBe(1);
  expect((await health.count(2))[1]).toMatchObject({
    ready: false,
    connection: 'connected',
    consumers: { [pattern]: { state: 'recovering' } },
  });
  await done(client.emit(pattern, 1));
  expect(await seen.count(1)).toEqual([1]);
  expect(errors.items).toMatchObject([
    { scope: 'link', action: 'reconnect', pattern, error: { condition: 'amqp:link:detach-forced' } },
  ]);
});

test('settling a delivery of a lost link is reported, and settles nothing else', async () => {
  const [url, pattern, contexts] = [await brokerUrl(), unique(), new Log()];
  const proxy = await startProxy(url);
  await put(url, pattern, json(1));
  const { errors, app } = await startApp(
    proxy.url,
    [onEvent(pattern, (_, context) => contexts.add(context), ManualSettlement({ within: 60_000 }))],
    { shutdownTimeout: 50 },
  );
  const [stale] = await contexts.count(1);
  proxy.cut();
  await contexts.count(2);
  expect(stale.signal.aborted).toBe(true);
  expect(await failureOf(stale.accept())).toBeInstanceOf(DeliveryLostError);
  expect(await errors.find(({ scope }) => scope === 'settlement')).toMatchObject({ action: 'redeliver', pattern });
  await app.close();
  expect(await takeAll(url, pattern)).toHaveLength(1);
});

test('a request whose reply queue is lost fails at once', async () => {
  const [url, pattern, started, gate] = [await brokerUrl(), unique(), deferred(), deferred()];
  await startApp(url, [onRequest(pattern, () => (started.resolve(), gate.promise))]);
  const proxy = await startProxy(url);
  const confirmed = proxy.once(({ body }, from) => from === 'broker' && body?.kind === 'disposition');
  const client = startClient(proxy.url, { errorHooks: [{ onError() {} }] });
  const failure = failureOf(done(client.send(pattern, 1)));
  await Promise.all([started.promise, confirmed, done(client.emit(unique(), 'a round trip after the confirmation'))]);
  await done(client.emit(unique(), 'and another'));
  proxy.cut();
  expect((await failure).message).toMatch(/reply queue was lost/);
  gate.resolve();
});

test('nothing is lost through repeated cuts', async () => {
  const [proxy, pattern, seen, unseen] = [
    await startProxy(await brokerUrl()),
    unique(),
    new Log(),
    new Set(range(1500)),
  ];
  const handle = (n) => {
    if (unseen.delete(n) && unseen.size % 300 === 150) proxy.cut();
    seen.add(n);
  };
  const { client } = await startApp(proxy.url, [onEvent(pattern, handle)]);
  await Promise.all(range(1500).map((n) => done(client.emit(pattern, n))));
  await seen.until(() => unseen.size === 0);
  expect(new Set(seen.items).size).toBe(1500);
});

test('a link opened during an outage attaches afterwards, and a dead first URL is passed over', async () => {
  const [url, queue, states] = [await brokerUrl(), unique(), new Log()];
  const [dead, proxy] = [await startProxy(url), await startProxy(url)];
  dead.isRefusing = true;
  const connection = await open([dead.url, proxy.url], { onStateChange: states.add });
  proxy.isRefusing = true;
  proxy.cut();
  await states.count(2);
  const opening = connection.openSender({ queue });
  dead.isRefusing = false;
  await (await opening).send(json(1));
  expect([states.items, (await takeAll(url, queue)).length]).toEqual([['connected', 'reconnecting', 'connected'], 1]);
});
