import { expect, test } from '@jest/globals';
import { AmqpServer } from '../../lib/index.js';
import { done, onEvent, startApp } from '../support/app.js';
import { json, startBroker } from '../support/broker.js';
import { deferred, Log } from '../support/events.js';
import { OPENS, startStandIn } from '../support/stand-in.js';

/** An application whose handler is at work on a message until `finish` is called. */
async function startBusy() {
  const [broker, steps, gate] = [await startBroker(), new Log(), deferred()];
  const handle = async () => {
    steps.add('begun');
    await gate.promise;
    steps.add('ended');
  };
  const started = await startApp(broker.url, [onEvent('p', handle)]);
  await done(started.client.emit('p', 1));
  await steps.count(1);
  return { ...started, broker, steps, finish: () => gate.resolve() };
}

test('a second listen leaves a working server as it is', async () => {
  const { app, server, finish } = await startBusy();
  await app.listen();
  const stats = server.stats().p;
  finish();
  expect(stats).toMatchObject({ received: 1, running: 1 });
});

test('a server that is closing starts anew', async () => {
  const { broker, server, steps, finish } = await startBusy();
  const calls = [server.close(), server.listen(() => steps.add('listening'))];
  finish();
  await Promise.all(calls);
  expect(steps.items).toEqual(['begun', 'ended', 'listening']);
  expect(await broker.deliver('p', 2)).toBe('accepted');
});

test('a server that is closed again before it has started anew stays closed', async () => {
  const { server, finish } = await startBusy();
  const calls = [server.close(), server.listen(() => {}), server.close()];
  finish();
  await Promise.all(calls);
  expect(server.health()).toMatchObject({ ready: false, consumers: { p: { state: 'closed' } } });
});

test('a server whose connection was closed starts anew', async () => {
  const { app, broker, client, finish } = await startBusy();
  finish();
  await client.close();
  await app.listen();
  expect(await broker.deliver('p', 2)).toBe('accepted');
});

test('two calls that start a server anew at once attach one set of links', async () => {
  const { app, broker, server, finish } = await startBusy();
  finish();
  await server.close();
  await Promise.all([app.listen(), app.listen()]);
  expect(await broker.deliver('p', 2)).toBe('accepted');
});

test('a first start that is made twice at once is refused', async () => {
  const [broker, results] = [await startBroker(), new Log()];
  const server = new AmqpServer({ url: broker.url, addresses: { p: { topic: 'p' } } });
  server.addHandler('p', () => Promise.resolve(), true);
  await Promise.all([server.listen(results.add), server.listen(results.add)]);
  expect(results.items[1]).toMatchObject({ name: 'ConfigurationError', message: expect.stringContaining('twice') });
  expect(server.health()).toMatchObject({ ready: false, connection: 'closed' });
});

test('a pause that was ended through another pattern of the queue does not return with the next start', async () => {
  const handlers = ['a', 'b'].map((pattern) => onEvent(pattern, () => {}));
  const addresses = { a: { queue: 'q' }, b: { queue: 'q' } };
  const { app, server } = await startApp((await startBroker()).url, handlers, { addresses });
  server.pause('a');
  server.resume('b');
  await server.close();
  await app.listen();
  expect(server.health().consumers.a.paused).toBe(false);
});

test.each(['first', 'next'] as const)(
  'a server that starts anew goes on at the first unsettled message of a stream that it read from %s',
  async (offset) => {
    const answers = () => ({ subject: '200', body: { type: 'stream', arguments: {} } });
    const broker = await startStandIn(OPENS.rabbitmq43, { answers });
    const handler = onEvent('s', (position) => (position === 8 ? Promise.reject(new Error('Not yet')) : undefined));
    const options = { addresses: { s: { queue: 's', offset } }, retry: { delay: 5000, factor: 1 } };
    const { app, client, errors } = await startApp(broker.url, [handler], options);
    const messages = [7, 8].map((n) => ({ ...json(n), messageAnnotations: { 'x-stream-offset': BigInt(n) } }));
    await broker.deliver('/queues/s', ...messages);
    await errors.find(({ action }) => action === 'retry');
    await client.close();
    await app.listen();
    const { source } = broker.attaches.items.findLast(({ source }) => source?.address === '/queues/s');
    expect(String(source.filter['rabbitmq:stream-offset-spec'].value)).toBe('8');
  },
);
