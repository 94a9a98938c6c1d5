// Conformance on any broker: dead letters, and their way back.
import { expect } from '@jest/globals';
import { MessageRejected } from '../../lib/index.js';
import { done, onEvent, startApp } from '../support/app.js';
import { brokerUrl, dataOf, json, open, put, take, unique } from '../support/broker.js';
import { feature, word } from '../support/conformance.js';
import { Log, range } from '../support/events.js';

/** A handler that rejects until it is mended, and notes what it handles after that. */
function mendable(pattern, name = '') {
  const state = { isMended: false, rejected: new Log(), handled: new Log() };
  const controller = onEvent(pattern, (data) => {
    if (state.isMended) return state.handled.add(name ? `${name} ${data}` : data);
    state.rejected.add(data);
    throw new MessageRejected({ condition: 'shop:sold-out', description: 'Sold out' });
  });
  return Object.assign(state, { controller });
}

/** Redrives until so many have moved: a rejection is seen before its dead letter has arrived. */
async function redrive(client, pattern, count) {
  for (let moved = 0; moved < count;) moved += await client.redriveDeadLetters(pattern, { limit: count - moved });
}

feature('names', 'what a broker reads as syntax is text in a pattern and in its dead-letter queue', async () => {
  const [url, root] = [await brokerUrl(), word()];
  const endings = ['', ',x', '?a=1', '.*', '.#', '.>', '.x', '.x.y', '*', '::x', '/x', '%2Fx', ' ', '|x'];
  const patterns = [...endings.map((ending) => root + ending), `other${root}::x`, `topic://${root}`, `$${root}`];
  patterns.push(...(['add', 'delete'].map((cmd) => ({ cmd, role: root })) as any));
  const handlers = patterns.map((pattern, n) => mendable(pattern, String(n)));
  const { client } = await startApp(
    url,
    handlers.map(({ controller }) => controller),
  );
  await Promise.all(patterns.flatMap((pattern, n) => range(2).map(() => done(client.emit(pattern, n)))));
  await Promise.all(handlers.map(({ rejected }) => rejected.count(2)));
  for (const handler of handlers) handler.isMended = true;
  const names = patterns.map((pattern) => (typeof pattern === 'string' ? pattern : JSON.stringify(pattern)));
  await Promise.all(names.map((name) => redrive(client, name, 2)));
  const handled = await Promise.all(handlers.map(({ handled }) => handled.count(2)));
  expect(handled).toEqual(patterns.map((_, n) => [`${n} ${n}`, `${n} ${n}`]));
  expect(handlers.map(({ rejected }) => rejected.items)).toEqual(patterns.map((_, n) => [n, n]));
});

feature('dead letters', 'one is in <queue>.dlq with its reason, durable or not', async () => {
  const [url, queue] = [await brokerUrl(), unique()];
  await startApp(url, [mendable(queue).controller]);
  await put(url, queue, json(1, { durable: true }), json(2, { durable: false }));
  const reason = { 'dead-letter-reason': 'shop:sold-out', 'dead-letter-description': 'Sold out' };
  expect(await take(url, `${queue}.dlq`, 2)).toMatchObject(range(2).map(() => ({ applicationProperties: reason })));
});

feature('dead letters', 'none is taken for a repeat, by its id or its duplicate id', async () => {
  const [url, queue] = [await brokerUrl(), unique()];
  const handler = mendable(queue);
  const { client } = await startApp(url, [handler.controller]);
  await put(
    url,
    queue,
    ...range(3).map((n) => json(n, { messageId: 'same', applicationProperties: { _AMQ_DUPL_ID: `${queue}${n}` } })),
  );
  await handler.rejected.count(3);
  handler.isMended = true;
  await redrive(client, queue, 3);
  expect((await handler.handled.count(3)).sort()).toEqual(range(3));
});

for (const [name, ending] of [
  ['named subscriptions', 'eu'],
  ['named wildcards', '#'],
]) {
  feature(name, 'each keeps its own dead letters, and gets them back alone', async () => {
    const [url, root] = [await brokerUrl(), word()];
    const names = ['billing', 'audit', 'mail'];
    const handlers = names.map((subscription) => mendable(subscription));
    const addresses = Object.fromEntries(
      names.map((subscription) => [subscription, { topic: `${root}.${ending}`, subscription, anySubject: true }]),
    );
    const { client } = await startApp(
      url,
      handlers.map(({ controller }) => controller),
      {
        addresses: { ...addresses, out: { topic: `${root}.eu` } },
      },
    );
    for (const n of range(2)) await done(client.emit('out', n));
    for (const handler of handlers) handler.isMended = Boolean(await handler.rejected.count(2));
    for (const [n, subscription] of names.entries()) {
      await redrive(client, subscription, 2);
      await handlers[n].handled.count(2);
    }
    await done(client.emit('out', 'end'));
    for (const { handled } of handlers) expect((await handled.count(3)).toSorted()).toEqual([0, 1, 'end']);
  });
}

feature('unnamed subscriptions', 'a dead letter is in <topic>.dlq', async () => {
  const [url, topic] = [await brokerUrl(), word()];
  const { client } = await startApp(url, [mendable('e').controller], { addresses: { e: { topic } } });
  await done(client.emit('e', 1));
  expect((await take(url, `${topic}.dlq`)).map(dataOf)).toEqual([1]);
});

feature('raw addresses', 'the dead letters of a queue that is named by one are kept, and come back', async () => {
  const [url, queue] = [await brokerUrl(), unique()];
  await put(url, queue, json(1));
  const { address } = await (await open(url)).openSender({ queue });
  const handler = mendable('e');
  const { client } = await startApp(url, [handler.controller], { addresses: { e: address! } });
  await handler.rejected.count(1);
  handler.isMended = true;
  await redrive(client, 'e', 1);
  expect(await handler.handled.count(1)).toEqual([1]);
});
