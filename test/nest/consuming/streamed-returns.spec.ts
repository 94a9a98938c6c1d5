import { fireTimersOf } from '../../support/package-timers.js';
import { buffer } from 'node:stream/consumers';
import { expect, test } from '@jest/globals';
import { AmqpConsumer, MessageRejected, UnsupportedError } from '../../../lib/index.js';
import { done, onEvent, startApp } from '../../support/app.js';
import { put, startBroker, startProxy, take } from '../../support/broker.js';
import { Log } from '../../support/events.js';
import { withSourceTraits } from '../../support/source-traits.js';

const message = (messageId) => ({ messageId, body: Buffer.from(messageId) });
const IN_ORDER = AmqpConsumer({ stream: true, orderBy: () => 'k', prefetch: 4 });

/** Rejects a streamed message, whose copies fail until `mend` is called. */
async function withFailingCopy(traits) {
  const [broker, runs] = [await startBroker(), new Log()];
  const handle = (body) =>
    buffer(body)
      .then(runs.add)
      .then(() => Promise.reject(new MessageRejected('no')));
  let queue = 'temporary.missing';
  const dialect = (context) =>
    Object.assign(withSourceTraits({ keepsRejected: undefined, ...traits })(context), {
      deadLetterAddress: () => ({ queue }),
    });
  const options = { dialect, deadLetter: { queue: 'parked' }, sendTimeout: 200 };
  const { errors } = await startApp(broker.url, [onEvent('p', handle, AmqpConsumer({ stream: true }))], options);
  await put(broker.url, 'p', message('whole'));
  const report = await errors.find(({ scope }) => scope === 'settlement');
  return { broker, runs, report, mend: () => (queue = 'parked') };
}

test('a copy that has failed is tried again, and the handler is not', async () => {
  const { broker, runs, report, mend } = await withFailingCopy({});
  mend();
  expect(await take(broker.url, 'parked')).toMatchObject([{ body: Buffer.from('whole') }]);
  expect([report.action, runs.items.length]).toEqual(['retry', 1]);
});

test('a copy that has failed is held, where more deliveries could have the message dropped', async () => {
  const { report } = await withFailingCopy({ countsReleases: true, deliveryLimit: 20 });
  expect(report).toMatchObject({ action: 'hold', error: expect.any(UnsupportedError) });
});

test('a key waits for its retry for as long as a pause keeps that in the broker', async () => {
  const [broker, runs] = [await startBroker(), new Log()];
  await put(broker.url, 'p', message('a'), message('b'));
  async function handle(body) {
    runs.add(String(await buffer(body)));
    if (runs.items.length > 1) return;
    await done(client.emit('a round trip, for the second to arrive', 1));
    server.pause('p');
    throw new Error('once');
  }
  const { server, client } = await startApp(broker.url, [onEvent('p', handle, IN_ORDER)]);
  while (server.stats().p.released === 0) await done(client.emit('a round trip', 1));
  for (let look = 0; look < 20; look++) fireTimersOf(500);
  fireTimersOf(5000);
  server.resume('p');
  expect(await runs.count(3)).toEqual(['a', 'a', 'b']);
});

test('a retry that a cut has met does not overtake what comes again before it', async () => {
  const [broker, runs] = [await startBroker(), new Log()];
  const proxy = await startProxy(broker.url);
  await put(broker.url, 'p', message('a'), message('b'));
  async function handle(body) {
    runs.add(String(await buffer(body)));
    if (runs.items.length === 2) throw new Error('once');
    if (runs.items.length > 1) return;
    await done(client.emit('a round trip, for the second to arrive', 1));
    proxy.blackHole();
  }
  const { server, client } = await startApp(proxy.url, [onEvent('p', handle, IN_ORDER)]);
  while (server.stats().p.released === 0) await put(broker.url, 'a round trip', message('x'));
  proxy.cut();
  expect(await runs.count(4)).toEqual(['a', 'b', 'a', 'b']);
});
