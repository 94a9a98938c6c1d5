import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, test } from '@jest/globals';
import { UseGuards } from '@nestjs/common';
import { catchError, firstValueFrom, map, of } from 'rxjs';
import { AcceptOn, AmqpConsumer, AmqpRecord } from '../../../lib/index.js';
import { createApp, done, onEvent, onRequest, startApp, startClient } from '../../support/app.js';
import { json, put, startBroker } from '../../support/broker.js';
import { Log, range } from '../../support/events.js';

const tenant = new AsyncLocalStorage<string>();
const whoAmI = () => tenant.getStore() ?? 'nobody';

test.each([
  ['one handler', 1],
  ['several handlers', 2],
])('with %s, none inherits the context that another has entered', async (_, count) => {
  const [broker, seen] = [await startBroker(), new Log()];
  await put(broker.url, 'p', ...range(3).map((n) => json(n)));
  const handle = (n) => (seen.add(whoAmI()), tenant.enterWith(`tenant ${n}`));
  await startApp(
    broker.url,
    range(count).map(() => onEvent('p', handle, AmqpConsumer({ concurrency: 1 }))),
  );
  expect(new Set(await seen.count(3 * count))).toEqual(new Set(['nobody']));
});

test('a retry does not inherit the context of the attempt before it', async () => {
  const [broker, seen] = [await startBroker(), new Log()];
  await startApp(broker.url, [
    onEvent('p', () => (seen.add(whoAmI()), tenant.enterWith('a'), Promise.reject(new Error()))),
  ]);
  await broker.deliver('p', 1);
  expect(seen.items).toEqual(['nobody', 'nobody', 'nobody']);
});

test('handlers and hooks do not run in the context that started the application', async () => {
  const [broker, seen] = [await startBroker(), new Log()];
  const handler = onEvent('p', () => (seen.add(whoAmI()), Promise.reject(new Error())));
  const options = { retry: { attempts: 1 }, errorHooks: [{ onError: () => seen.add(whoAmI()) }] };
  const { app } = await createApp(broker.url, [handler], options);
  await tenant.run('starter', () => app.listen());
  await broker.deliver('p', 1);
  expect(await seen.count(2)).toEqual(['nobody', 'nobody']);
});

test.each([
  ['a confirmed emit', (client) => client.emit('p', 1)],
  ['a refused emit', (client) => client.emit('refused', 1)],
  ['a reply', (client) => client.send('p', 1)],
  ['a timeout', (client) => client.send('unanswered', new AmqpRecord(1, { timeout: 20 }))],
])("what follows %s runs in its caller's context", async (_, call) => {
  const addresses = { refused: '/queues/temporary.missing' };
  const { client } = await startApp((await startBroker()).url, [onRequest('p', (n) => n)], { addresses });
  const callAs = (name) =>
    tenant.run(name, () =>
      done(
        call(client).pipe(
          catchError(() => of(0)),
          map(whoAmI),
        ),
      ),
    );
  expect(await Promise.all(['a', 'b', 'c'].map(callAs))).toEqual(['a', 'b', 'c']);
});

test("observed deliveries come in their subscriber's context", async () => {
  const broker = await startBroker();
  await put(broker.url, 'q', json(1));
  const client = startClient(broker.url);
  await tenant.run('connector', () => client.connect());
  expect(await tenant.run('subscriber', () => firstValueFrom(client.observe('q').pipe(map(whoAmI))))).toBe(
    'subscriber',
  );
});

test("a predicate does not run in the context of another pattern's message", async () => {
  const [broker, seen] = [await startBroker(), new Log()];
  for (const queue of ['a', 'b']) await put(broker.url, queue, ...range(10).map((n) => json(n)));
  const failing = onEvent(
    'b',
    () => JSON.parse('{'),
    AmqpConsumer({ batch: { size: 1 } }),
    AcceptOn(() => (seen.add(whoAmI()), true)),
  );
  const guard = UseGuards({ canActivate: () => (tenant.enterWith('a'), true) });
  await startApp(broker.url, [onEvent('a', () => {}, guard), failing]);
  expect(new Set(await seen.count(10))).toEqual(new Set(['nobody']));
});
