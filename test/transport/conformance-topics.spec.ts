// Conformance on any broker: subscriptions and wildcards.
import { expect } from '@jest/globals';
import { done, onEvent, startApp, startClient } from '../support/app.js';
import { brokerUrl, json, open } from '../support/broker.js';
import { feature, word } from '../support/conformance.js';
import { Log, range } from '../support/events.js';

feature('named subscriptions', 'each gets every message, its instances compete, and it outlives them', async () => {
  const [url, topic, seen] = [await brokerUrl(), word(), new Log()];
  const subscribe = (subscription) =>
    startApp(url, [onEvent('e', (n) => seen.add(`${subscription}${n}`))], {
      addresses: { e: { topic, subscription } },
    });
  const apps = [await subscribe('billing'), await subscribe('billing'), await subscribe('audit')];
  const client = startClient(url, { addresses: { e: { topic } } });
  for (const n of range(4)) await done(client.emit('e', n));
  await seen.count(8);
  for (const { app } of apps) await app.close();
  await done(client.emit('e', 4));
  await subscribe('billing');
  expect((await seen.count(9)).sort()).toEqual([
    ...range(4).map((n) => `audit${n}`),
    ...range(5).map((n) => `billing${n}`),
  ]);
});

feature('unnamed subscriptions', 'each process gets what is sent while it lives', async () => {
  const [url, topic, seen] = [await brokerUrl(), word(), new Log()];
  const subscribe = (name) =>
    startApp(url, [onEvent('e', (n) => seen.add(`${name}${n}`))], { addresses: { e: { topic } } });
  const [first, { client }] = [await subscribe('a'), await subscribe('b')];
  await done(client.emit('e', 0));
  await seen.count(2);
  await first.app.close();
  await done(client.emit('e', 1));
  await subscribe('a');
  await done(client.emit('e', 2));
  expect((await seen.count(5)).sort()).toEqual(['a0', 'a2', 'b0', 'b1', 'b2']);
});

for (const [name, subscription] of [
  ['wildcards', undefined],
  ['named wildcards', 'all'],
]) {
  feature(name!, '* is one word and # any number', async () => {
    const [url, root, seen] = [await brokerUrl(), word(), new Log()];
    const addresses = { one: { topic: `${root}.*`, subscription }, any: { topic: `${root}.#`, subscription } };
    await startApp(
      url,
      ['one', 'any'].map((pattern) => onEvent(pattern, (data) => seen.add(`${pattern} ${data}`))),
      { addresses },
    );
    const connection = await open(url);
    for (const rest of ['eu.paid', 'eu'])
      await (await connection.openSender({ topic: `${root}.${rest}` })).send(json(rest, { subject: rest }));
    expect((await seen.count(3)).sort()).toEqual(['any eu', 'any eu.paid', 'one eu']);
  });
}

feature('named subscriptions', 'what a broker reads as syntax is text in a topic and a subscription', async () => {
  const [url, root, seen] = [await brokerUrl(), word(), new Log()];
  const topics = ['', ',x', '?a=1', '.>', '.x', '::x', '/x', '|x'].map((ending) => ({
    topic: root + ending,
    subscription: 's',
  }));
  const others = ['a|1', 'a|2', 'a,b', '*', 'a?b', 'a::b'].map((subscription) => ({ topic: `${root}o`, subscription }));
  const addresses = Object.fromEntries(
    [...topics, ...others].map((address, n) => [`p${n}`, { ...address, anySubject: true }]),
  );
  const handlers = Object.keys(addresses).map((pattern) => onEvent(pattern, (data) => seen.add(`${pattern} ${data}`)));
  const { client } = await startApp(url, handlers, { addresses });
  const sent = range(topics.length + 1).map((n) => `p${n}`);
  for (const pattern of sent) await done(client.emit(pattern, pattern));
  const expected = Object.keys(addresses).map((pattern, n) => `${pattern} ${sent[Math.min(n, topics.length)]}`);
  expect((await seen.count(expected.length)).toSorted()).toEqual(expected.sort());
});
