import { expect, jest, test } from '@jest/globals';
import { Inject, Injectable } from '@nestjs/common';
import { ReturnPacer } from '../../lib/nest/consuming/return-pacer.js';
import { AmqpConsumer, InjectAmqpClient, MessageRejected, MessageReleased, Retry } from '../../lib/index.js';
import { done, onEvent, startApp, startClient } from '../support/app.js';
import { dataOf, json, open, put, startBroker, startPeer, startProxy } from '../support/broker.js';
import { later } from '../support/cleanup.js';
import { deferred, failureOf, Log, range, turn } from '../support/events.js';

const throwing = (error = new Error('boom')) => onEvent('p', () => Promise.reject(error), Retry({ attempts: 1 }));
const problems = (lines) => lines.items.filter((line) => !line.startsWith('log'));

test('a hook class gets its dependencies, whether or not it is listed as a provider', async () => {
  const seen = new Log();
  @Injectable()
  class Unlisted {
    constructor(@Inject('LOG') private readonly log: any) {}
    onError = () => this.log.add(this);
  }
  @Injectable()
  class Listed extends Unlisted {}
  const broker = await startBroker();
  const { app } = await startApp(
    broker.url,
    [throwing()],
    { errorHooks: [Unlisted, Listed] },
    { providers: [Listed, { provide: 'LOG', useValue: seen }] },
  );
  await broker.deliver('p', 1);
  await seen.count(2);
  expect([seen.items[0].constructor, seen.items[1] === app.get(Listed)]).toEqual([Unlisted, true]);
});

test('hooks that throw, reject or hang harm nothing', async () => {
  const [broker, seen] = [await startBroker(), new Log()];
  const errorHooks = [
    () => JSON.parse('{'),
    () => Promise.reject(new Error('async')),
    () => new Promise(() => {}),
    seen.add,
  ].map((onError) => ({ onError }));
  const { lines } = await startApp(broker.url, [throwing()], { errorHooks });
  expect([await broker.deliver('p', 1), await broker.deliver('p', 2), (await seen.count(2)).length]).toEqual([
    'dead-lettered',
    'dead-lettered',
    2,
  ]);
  await lines.find((line) => line.includes('An error hook failed: async'));
});

test("with no hook an error is logged once, and a peer's text stays on its line", async () => {
  const broker = await startBroker();
  const { lines } = await startApp(broker.url, [throwing(new Error('bad\nERROR forged'))], { errorHooks: [] });
  await broker.deliver('p', 1);
  expect(problems(lines)).toEqual([
    'error: [handler, "p", attempt 1] bad\\u000aERROR forged; the message is dead-lettered',
  ]);
});

test('a failed emit goes to its subscriber, even a late one, and else to the hooks', async () => {
  const { client, errors } = await startApp((await startBroker()).url, [], { declare: false });
  await failureOf(done(client.emit('heard', 1)));
  await failureOf(done(client.emit('heard at once', 1n)));
  client.emit('unsubscribed', 1).subscribe().unsubscribe();
  const unheard = client.emit('unheard', 2);
  expect(await errors.count(2)).toMatchObject([
    { pattern: 'unsubscribed' },
    { scope: 'send', pattern: 'unheard', message: { subject: 'unheard' } },
  ]);
  expect(await failureOf(done(unheard))).toBe(errors.items[1].error);
});

test("a hook's own failing emit is logged, and does not call it again", async () => {
  const calls = new Log();
  @Injectable()
  class Alerting {
    constructor(@InjectAmqpClient() private readonly client: any) {}
    onError(event) {
      calls.add(event);
      this.client.emit('alerts', 1);
    }
  }
  const { client, lines } = await startApp((await startBroker()).url, [], { declare: false, errorHooks: [Alerting] });
  client.emit('missing', 1);
  await lines.find((line) => line.includes('[send, "alerts"]'));
  await turn();
  expect(calls.items).toHaveLength(1);
});

test.each([
  ['connection', (broker) => broker.stop()],
  ['link', (broker) => broker.deleteQueue('p')],
])('giving up on the %s calls onUnrecoverable, logs, and shows in the status', async (scope, fault) => {
  const [broker, fatal, statuses] = [await startBroker(), new Log(), new Log()];
  const options = {
    errorPolicy: { maxRetries: 0 },
    errorHooks: [{ onUnrecoverable: fatal.add }],
    onUnrecoverable: fatal.add,
  };
  const { server, lines } = await startApp(broker.url, [throwing()], options);
  server.status.subscribe(statuses.add);
  await fault(broker);
  expect(await fatal.count(2)).toMatchObject(range(2).map(() => ({ scope, action: 'give-up' })));
  expect([statuses.items.at(-1), server.health().ready, problems(lines)]).toEqual([
    'failed',
    false,
    [expect.stringContaining('giving up')],
  ]);
});

test.each(['rejected', 'released'])('emit fails when the broker has %s the message', async (kind) => {
  const peer = await startPeer();
  const failure = failureOf(done(startClient(peer.url).emit('p', 1)));
  const script = await peer.accept();
  await script.handshake();
  await script.acceptLink();
  const { channel } = await script.expect('transfer');
  script.send({ kind: 'disposition', role: 'receiver', first: 0, settled: true, state: { kind } as any }, channel);
  expect(await failure).toMatchObject({ name: 'SendError', outcome: kind });
});

test('a pattern whose handlers all hang is reported, and one with room is not', async () => {
  const broker = await startBroker();
  const hang = () => new Promise(() => {});
  const handlers = [onEvent('roomy', hang), onEvent('full', hang, AmqpConsumer({ concurrency: 1 }))];
  const { client, errors } = await startApp(broker.url, handlers, { stallTimeout: 20, shutdownTimeout: 10 });
  for (const pattern of ['roomy', 'full']) await done(client.emit(pattern, 1));
  expect(await errors.count(1)).toMatchObject([
    { pattern: 'full', action: 'hold', error: { name: 'ConsumerStalledError' } },
  ]);
});

test('messages that wait are given back in the order they came', async () => {
  const [proxy, seen, gate] = [await startProxy((await startBroker()).url), new Log(), deferred()];
  const released = new Log();
  await put(proxy.url, 'p', ...range(8).map((n) => json(n)));
  proxy.intercept(
    (frame) => (
      frame.body?.kind === 'disposition' && frame.body.state?.kind === 'released' && released.add(frame.body.first),
      frame
    ),
  );
  const { server } = await startApp(proxy.url, [
    onEvent('p', (n) => (seen.add(n), n === 2 && gate.promise), AmqpConsumer({ concurrency: 1, prefetch: 8 })),
  ]);
  await seen.count(3);
  server.pause('p');
  gate.resolve();
  expect(await released.count(5)).toEqual([3, 4, 5, 6, 7]);
});

test('a message that keeps being released waits longer each time, and others do not', () => {
  const pacer = new ReturnPacer();
  const delays = range(10).map(() => pacer.delayFor('a', 0));
  expect([
    delays[0] >= 20,
    delays[4] >= 320,
    delays[9] >= 2500 && delays[9] <= 5000,
    pacer.delayFor('b', 0) <= 40,
  ]).toEqual([true, true, true, true]);
  expect(pacer.delayFor('a', 60_000)).toBeLessThanOrEqual(40);
});

test('a release is held back rather than sent at once', async () => {
  const [broker, calls] = [await startBroker(), new Log()];
  const delay = jest.spyOn(ReturnPacer.prototype, 'delayFor').mockReturnValue(60_000);
  later(() => delay.mockRestore());
  const { client, errors } = await startApp(broker.url, [
    onEvent('p', (n) => (calls.add(n), n === 0 && Promise.reject(new MessageReleased()))),
  ]);
  client.emit('p', 0);
  await errors.count(1);
  for (const n of [1, 2]) await broker.deliver('p', n);
  expect(calls.items).toEqual([0, 1, 2]);
});

test("where the broker might drop a rejected message it is copied, unless deadLetter is 'broker'", async () => {
  const outcomes = new Log<string>();
  const broker = await startBroker({ log: (line) => /"p" (accepted|rejected)/.test(line) && outcomes.add(line) });
  const first = await startApp(broker.url, [throwing(new MessageRejected('no'))], { dialect: 'generic' });
  await broker.deliver('p', 1);
  await (await (await open(broker.url)).openSender('p')).sendEncoded(Buffer.from('not AMQP'));
  const [copy, raw] = await broker.waitForMessages('p.dlq', 2);
  expect([
    dataOf(copy.message),
    copy.message.applicationProperties!['dead-letter-source'],
    raw.message.contentType,
    String(raw.data),
  ]).toEqual([1, 'p', 'application/x-amqp-message', 'not AMQP']);
  await first.app.close();
  await startApp(broker.url, [throwing()], { dialect: 'generic', deadLetter: 'broker' });
  await broker.deliver('p', 2);
  expect(outcomes.items).toEqual(['"p" accepted', '"p" accepted', '"p" rejected']);
});
