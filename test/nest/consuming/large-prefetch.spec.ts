import { afterEach, expect, jest, test } from '@jest/globals';
import { bufferCount } from 'rxjs';
import { AcceptOn, AmqpConsumer, ManualSettlement } from '../../../lib/index.js';
import { Breaker } from '../../../lib/nest/consuming/breaker.js';
import { OpenJobs } from '../../../lib/nest/consuming/open-jobs.js';
import { Scheduler } from '../../../lib/nest/consuming/scheduler.js';
import { done, onEvent, startApp, startClient } from '../../support/app.js';
import { json, put, startBroker, startProxy } from '../../support/broker.js';
import { deferred, Log, range, turn } from '../../support/events.js';

const COUNT = 200;
const FLOW = { prefetch: COUNT, concurrency: 1 };

afterEach(() => void jest.restoreAllMocks());

async function withBacklog() {
  const broker = await startBroker();
  await put(broker.url, 'p', ...range(COUNT).map((n) => json(n)));
  return broker;
}

test('a prefetch that the broker takes back is not gone through for each message', async () => {
  const [proxy, gate] = [await startProxy((await withBacklog()).url), deferred()];
  const first = proxy.once(({ body }, from) => from === 'broker' && body?.kind === 'transfer');
  const { server, client, errors } = await startApp(proxy.url, [onEvent('p', () => gate.promise, AmqpConsumer(FLOW))]);
  const { channel } = await first;
  while (server.stats().p.received < COUNT) await turn();
  const walks = [jest.spyOn(OpenJobs.prototype, 'all', 'get'), jest.spyOn(Scheduler.prototype, 'prune')];
  const body: any = { kind: 'disposition', role: 'sender', first: 0, last: COUNT - 1, state: { kind: 'released' } };
  void proxy.once(
    (frame, from) => from === 'broker' && frame.body?.kind === 'disposition',
    (frame) => ({ ...frame, channel, body }),
  );
  void done(client.emit('an outcome to replace', 1)).catch(() => {});
  await errors.count(COUNT);
  gate.resolve();
  expect(Math.max(...walks.map(({ mock }) => mock.calls.length))).toBeLessThan(COUNT / 4);
  proxy.cut();
});

test('probes that say nothing do not each go through all that waits', async () => {
  const [broker, choose] = [await withBacklog(), jest.spyOn(Breaker.prototype, 'chooseProbe')];
  const handle = (n) => Promise.reject(new (n === 0 && choose.mock.calls.length === 0 ? Error : RangeError)());
  const consumer = AmqpConsumer({ ...FLOW, breaker: { failures: 1, wait: 1 } });
  const { server } = await startApp(broker.url, [onEvent('p', handle, consumer, AcceptOn(RangeError))]);
  while (server.stats().p.accepted < COUNT) await turn();
  expect(choose.mock.calls.flatMap(([candidates]) => candidates)).toHaveLength(COUNT);
});

const GROUP = COUNT / 2;
const acceptAll = (contexts) => contexts.map((context) => context.accept()).length;

test('batches as large as the prefetch go on filling', async () => {
  const sizes = new Log<number>();
  const flow = AmqpConsumer({ prefetch: GROUP, batch: { size: GROUP, wait: Infinity } });
  await startApp((await withBacklog()).url, [onEvent('p', ({ length }) => sizes.add(length), flow)]);
  expect(await sizes.count(2)).toEqual([GROUP, GROUP]);
});

test('a handler that settles a whole prefetch at once gets a whole one again', async () => {
  const [sizes, held] = [new Log<number>(), [] as unknown[]];
  const handle = (_, context) => held.push(context) === GROUP && sizes.add(acceptAll(held.splice(0)));
  const handler = onEvent('p', handle, ManualSettlement(), AmqpConsumer({ prefetch: GROUP }));
  await startApp((await withBacklog()).url, [handler]);
  expect(await sizes.count(2)).toEqual([GROUP, GROUP]);
});

test('a subscriber that settles a whole prefetch at once gets a whole one again', async () => {
  const sizes = new Log<number>();
  const deliveries = startClient((await withBacklog()).url).observe('p', { prefetch: GROUP });
  deliveries.pipe(bufferCount(GROUP)).subscribe((group) => sizes.add(acceptAll(group)));
  expect(await sizes.count(2)).toEqual([GROUP, GROUP]);
});

test('a concurrency beyond all credit still gets messages', async () => {
  const broker = await startBroker();
  await startApp(broker.url, [onEvent('p', () => {}, AmqpConsumer({ concurrency: 2 ** 31 }))]);
  expect(await broker.deliver('p', 1)).toBe('accepted');
});
