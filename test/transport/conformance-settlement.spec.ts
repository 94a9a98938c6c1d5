// Conformance on any broker: outcomes, delays, retries in the broker and transactions.
import { expect } from '@jest/globals';
import {
  AmqpRecord,
  AmqpTransactional,
  MessageModified,
  MessageRejected,
  MessageReleased,
  Retry,
} from '../../lib/index.js';
import { done, onEvent, startApp } from '../support/app.js';
import { brokerUrl, dataOf, json, open, put, take, takeAll, unique } from '../support/broker.js';
import { feature } from '../support/conformance.js';
import { Log } from '../support/events.js';

feature('outcomes', 'release and modify bring a message back, and a rejected one is kept', async () => {
  const [url, pattern, calls] = [await brokerUrl(), unique(), new Log()];
  const outcomes = [new MessageReleased(), new MessageModified(), new MessageRejected()];
  const { client } = await startApp(url, [onEvent(pattern, (n) => (calls.add(n), Promise.reject(outcomes.shift())))]);
  await done(client.emit(pattern, 1));
  expect((await take(url, `${pattern}.dlq`)).map(dataOf)).toEqual([1]);
  expect(calls.items).toEqual([1, 1, 1]);
});

feature('delays', 'a message is not early, and a long delay holds up no short one', async () => {
  const [url, pattern, seen] = [await brokerUrl(), unique(), new Log()];
  const { client } = await startApp(url, [onEvent(pattern, (data) => seen.add({ ...data, at: Date.now() }))]);
  await done(client.emit(pattern, new AmqpRecord({ name: 'hour' }, { delay: 3_600_000 })));
  const due = Date.now() + 700;
  await done(client.emit(pattern, new AmqpRecord({ name: 'soon' }, { deliverAt: new Date(due) })));
  await done(client.emit(pattern, new AmqpRecord({ name: 'past' }, { deliverAt: new Date(0) })));
  await seen.count(2);
  expect(seen.items.map(({ name }) => name).sort()).toEqual(['past', 'soon']);
  expect(seen.items.find(({ name }) => name === 'soon').at).toBeGreaterThanOrEqual(due - 2);
});

feature('long retries', 'they wait in the broker, through a restart of the application', async () => {
  const [url, pattern, attempts] = [await brokerUrl(), unique(), new Log()];
  const handler = () =>
    onEvent(
      pattern,
      (_, context) => (attempts.add(context.getAttempt()), Promise.reject(new Error('no'))),
      Retry({ attempts: 3, delay: 400, inBrokerFrom: 400 }),
    );
  const first = await startApp(url, [handler()]);
  await done(first.client.emit(pattern, 1));
  await first.errors.count(1);
  await first.app.close();
  expect(first.server.stats()[pattern]).toMatchObject({ retried: 1, released: 0 });
  await startApp(url, [handler()]);
  expect((await take(url, `${pattern}.dlq`)).map(dataOf)).toEqual([1]);
  expect(attempts.items).toEqual([1, 2, 3]);
});

for (const [name, mode] of [
  ['transactions', 'broker'],
  ['deferred transactions', 'deferred'],
] as const) {
  feature(name, 'only the emits of the attempt that succeeds go out', async () => {
    const [url, input, output] = [await brokerUrl(), unique(), unique()];
    const handle = async (_, context) => {
      await done(client.emit(output, context.getAttempt()));
      if (context.getAttempt() === 1) throw new Error('once');
    };
    const { client, app } = await startApp(url, [onEvent(input, handle, AmqpTransactional({ mode }))]);
    await done(client.emit(input, 1));
    expect((await take(url, output)).map(dataOf)).toEqual([2]);
    await app.close();
    expect([await takeAll(url, input), await takeAll(url, output)]).toEqual([[], []]);
  });
}

feature('settle mode second', 'a settlement is confirmed', async () => {
  const [url, queue] = [await brokerUrl(), unique()];
  await put(url, queue, json(1));
  const receiver = await (await open(url)).openReceiver({ queue }, { settleMode: 'second' });
  await (await receiver.receive())!.accept();
  await receiver.close();
  expect(await takeAll(url, queue)).toEqual([]);
});

feature('long retries', 'each of several waits its time', async () => {
  const [url, pattern, times] = [await brokerUrl(), unique(), new Log<number>()];
  const retry = Retry({ attempts: 3, delay: 600, maxDelay: 600, inBrokerFrom: 100 });
  const { client, errors } = await startApp(url, [
    onEvent(pattern, () => (times.add(Date.now()), Promise.reject(new Error('no'))), retry),
  ]);
  await done(client.emit(pattern, 1));
  const [first, second, third] = await times.count(3);
  const early = [second - first, third - second].map((waited, n) => errors.items[n].retryIn! - waited);
  expect(Math.max(...early)).toBeLessThanOrEqual(2);
});
