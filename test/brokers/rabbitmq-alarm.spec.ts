// The proxy shuts every session's window, which is all that a client sees of a memory or disk alarm.
import { expect, test } from '@jest/globals';
import { firstValueFrom } from 'rxjs';
import { amqp } from '../../lib/client/index.js';
import { AmqpRecord, AmqpTransactional, MessageRejected } from '../../lib/index.js';
import { done, onEvent, startApp, startClient } from '../support/app.js';
import { brokerUrl, dataOf, json, open, put, startProxy, take, unique } from '../support/broker.js';
import { failureOf, Log, range } from '../support/events.js';

const url = await brokerUrl();

async function startAlarmProxy(isOn) {
  const alarm = Object.assign(await startProxy(url), { isOn });
  alarm.intercept((frame, from) => {
    const hasWindow = from === 'broker' && (frame.body?.kind === 'begin' || frame.body?.kind === 'flow');
    return alarm.isOn && hasWindow ? ({ ...frame, body: { ...frame.body, incomingWindow: 0 } } as any) : frame;
  });
  return alarm;
}

test('a consumer starts and reconnects during an alarm, which health names', async () => {
  const [queue, seen, alarm] = [unique(), new Log(), await startAlarmProxy(true)];
  await put(url, queue, json(0));
  const { server } = await startApp(alarm.url, [onEvent(queue, seen.add)]);
  await seen.count(1);
  expect(server.health()).toMatchObject({ ready: true, blocked: expect.stringContaining('alarm') });
  alarm.cut();
  await put(url, queue, json(1));
  await seen.find((n) => n === 1);
});

test('a stream that is first read during an alarm goes on where it was after a cut', async () => {
  const [queue, alarm, spec] = [unique(), await startAlarmProxy(true), 'rabbitmq:stream-offset-spec'];
  const sender = await (await open(url)).openSender({ queue, type: 'stream' });
  const states = new Log();
  const connection = await open(alarm.url, { onStateChange: states.add });
  const fromNext = await connection.openReceiver({ queue });
  const filter = { [spec]: amqp.described(spec, 'first') };
  const fromFirst = await connection.openReceiver(`/queues/${queue}`, { filter });
  for (const n of range(2)) await sender.send(json(n));
  await fromNext.receive();
  await (await fromFirst.receive())!.accept();
  alarm.isOn = false;
  alarm.cut();
  await states.find((state) => state === 'reconnecting');
  const next = await Promise.all([fromNext, fromFirst].map((receiver) => receiver.receive({ timeout: 5000 })));
  expect(next.map((delivery) => delivery && dataOf(delivery.message))).toEqual([0, 1]);
});

test('a pattern whose queue is missing holds up no other, and starts when the alarm has ended', async () => {
  const [old, fresh, seen, alarm] = [unique(), unique(), new Log(), await startAlarmProxy(true)];
  await put(url, old, json('old'));
  const { errors, client } = await startApp(alarm.url, [onEvent(old, seen.add), onEvent(fresh, seen.add)]);
  await seen.count(1);
  expect(await errors.find(({ pattern }) => pattern === fresh)).toMatchObject({
    error: { message: expect.stringContaining('alarm') },
  });
  alarm.isOn = false;
  alarm.cut();
  await done(client.emit(fresh, 'fresh'));
  await seen.find((data) => data === 'fresh');
});

test('what would have failed the start fails its patterns when the alarm has ended', async () => {
  const [atomic, topic, sound, alarm] = [unique(), unique(), unique(), await startAlarmProxy(true)];
  const failing = [atomic, topic, `${topic}.billing`];
  const handlers = [...failing, sound].map((pattern) =>
    onEvent(pattern, () => 1, ...(pattern === atomic ? [AmqpTransactional()] : [])),
  );
  const addresses = { [topic]: { topic, subscription: 'billing' } };
  const { errors, server, client } = await startApp(alarm.url, handlers, { addresses });
  alarm.isOn = false;
  alarm.cut();
  await errors.until((all) => all.filter(({ action }) => action === 'give-up').length === failing.length);
  await done(client.send(sound, 1));
  for (const pattern of failing) server.resume(pattern);
  const failed = { state: 'failed', paused: true, error: expect.stringMatching(/AmqpTransactional|one queue/) };
  expect(server.health()).toMatchObject({
    ready: false,
    consumers: { ...Object.fromEntries(failing.map((pattern) => [pattern, failed])), [sound]: { state: 'open' } },
  });
  expect(await firstValueFrom(server.status)).toBe('failed');
});

test('a check that waits for an alarm is still made after the client was closed and opened again', async () => {
  const [queue, alarm] = [unique(), await startAlarmProxy(true)];
  const { errors, client } = await startApp(alarm.url, [onEvent(queue, () => 1, AmqpTransactional())]);
  await client.close();
  alarm.isOn = false;
  await client.connect();
  expect((await errors.find(({ action }) => action === 'give-up')).error.message).toMatch('AmqpTransactional');
});

test("during an alarm a dead letter takes the queue's own route, as no copy can be sent", async () => {
  const [queue, alarm] = [unique(), await startAlarmProxy(false)];
  await startApp(alarm.url, [onEvent(queue, () => Promise.reject(new MessageRejected('no')))], { sendTimeout: 300 });
  alarm.isOn = true;
  await put(url, queue, ...range(2).map((n) => json(n)));
  const annotations = (await take(url, `${queue}.dlq`, 2)).map(({ messageAnnotations }) => messageAnnotations);
  expect(annotations).toMatchObject(range(2).map(() => ({ 'x-opt-dead-letter-description': 'no' })));
});

test('dead letters that wait for the end of an alarm do not stop their consumer', async () => {
  const [queue, parked, seen, alarm] = [unique(), unique(), new Log(), await startAlarmProxy(true)];
  await put(url, queue, ...range(20).map((n) => json(n)));
  const handle = (n) => (n < 19 ? Promise.reject(new MessageRejected('no')) : seen.add(n));
  const options = { prefetch: 2, concurrency: 1, deadLetter: { queue: parked } };
  const { server } = await startApp(alarm.url, [onEvent(queue, handle)], options);
  expect(await seen.count(1)).toEqual([19]);
  expect(server.stats()[queue]).toMatchObject({ received: 20, deadLettered: 0, released: 0 });
});

test.each([
  ['an emit', 1],
  ['a delayed emit', new AmqpRecord(1, { delay: 5000 })],
])('%s that times out names the alarm', async (_, data) => {
  const client = startClient((await startAlarmProxy(true)).url, { sendTimeout: 1000 });
  await client.connect();
  expect((await failureOf(done(client.emit(unique(), data)))).message).toContain('memory or disk alarm');
});
