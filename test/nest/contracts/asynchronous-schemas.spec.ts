import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, test } from '@jest/globals';
import { map } from 'rxjs';
import {
  AmqpRecord,
  ClosedError,
  defineEvent,
  defineRequest,
  SendBufferFullError,
  TimeoutError,
  TransactionRolledBackError,
} from '../../../lib/index.js';
import { done, onRequest, startApp, startClient } from '../../support/app.js';
import { startBroker } from '../../support/broker.js';
import { deferred, failureOf, Log } from '../../support/events.js';

/** A schema that reads its value, and decides about it, only when `finish` is called. */
function heldSchema() {
  const { promise, resolve } = deferred();
  const validate = (value) => promise.then(() => (value?.isBad ? { issues: [{ message: 'is bad' }] } : { value }));
  return { schema: { '~standard': { vendor: 'test', validate } }, finish: resolve };
}

async function setUp(options = {}) {
  const [broker, { schema, finish }] = [await startBroker(), heldSchema()];
  const sent = (queue = 'p') => broker.messages(queue).map(({ data }) => data);
  return { broker, client: startClient(broker.url, options), Held: defineEvent('p', schema), schema, finish, sent };
}

test('the payload is checked and sent as it was at the call', async () => {
  const { client, Held, finish, sent } = await setUp();
  const [payload, bytes] = [{ isBad: false }, Buffer.from('a')];
  const emits = [done(client.emit(Held, payload)), done(client.emit('p', bytes))];
  payload.isBad = true;
  bytes.fill('x');
  finish();
  await Promise.all(emits);
  expect(sent()).toEqual([{ isBad: false }, Buffer.from('a')]);
});

test('with a serializer too, the payload is checked as it was at the call', async () => {
  const { client, Held, finish, sent } = await setUp({ serializer: { serialize: ({ data }) => [data] } });
  const payload = { isBad: false };
  const emitted = done(client.emit(Held, payload));
  payload.isBad = true;
  finish();
  await emitted;
  expect(sent()).toEqual([[{ isBad: false }]]);
});

test('emits to one address keep their order, also around one that is invalid', async () => {
  const { client, Held, finish, sent } = await setUp();
  const Quick = defineEvent('p', Number);
  const emits = [client.emit(Held, 1), client.emit('p', 2), client.emit(Held, { isBad: true }), client.emit(Quick, 4)];
  const results = Promise.allSettled(emits.map(done));
  finish();
  expect((await results).map(({ status }) => status)).toEqual(['fulfilled', 'fulfilled', 'rejected', 'fulfilled']);
  expect(sent()).toEqual([1, 2, 4]);
});

test('another address does not wait', async () => {
  const { client, Held, sent } = await setUp();
  client.emit(Held, 1).subscribe({ error() {} });
  await done(client.emit('other', 2));
  expect([sent(), sent('other')]).toEqual([[], [2]]);
});

test('a schema that never ends costs its emit the timeout, and frees the next', async () => {
  const { client, Held, sent } = await setUp();
  const failure = failureOf(done(client.emit(Held, new AmqpRecord(1, { timeout: 20 }))));
  await done(client.emit('p', 2));
  expect([await failure, sent()]).toEqual([expect.any(TimeoutError), [2]]);
});

test('what waits is bounded', async () => {
  const { client, Held, finish } = await setUp({ maxBufferedMessages: 1 });
  const first = done(client.emit(Held, 1));
  expect(await failureOf(done(client.emit(Held, 2)))).toBeInstanceOf(SendBufferFullError);
  finish();
  await first;
});

test.each(['broker', 'deferred'] as const)('a %s transaction commits an emit that it did not await', async (mode) => {
  const { client, Held, finish, sent } = await setUp();
  const work = () => {
    client.emit(Held, 1);
    setTimeout(finish, 20);
  };
  await client.transaction(work, { mode });
  expect(sent()).toEqual([1]);
});

test.each(['broker', 'deferred'] as const)('a late verdict on an emit rolls a %s transaction back', async (mode) => {
  const { client, Held, finish, sent } = await setUp();
  const work = () => {
    client.emit('p', 1);
    client.emit(Held, { isBad: true });
    setTimeout(finish, 20);
  };
  expect(await failureOf(client.transaction(work, { mode }))).toBeInstanceOf(TransactionRolledBackError);
  await done(client.emit('p', 'after'));
  expect(sent()).toEqual(['after']);
});

test('closing waits for an emit that is being checked', async () => {
  const { client, Held, finish, sent } = await setUp({ shutdownTimeout: 10_000 });
  client.emit(Held, 1);
  const closed = client.close();
  setTimeout(finish, 20);
  await closed;
  expect(sent()).toEqual([1]);
});

test('closing fails an emit whose check outlasts shutdownTimeout', async () => {
  const { client, Held } = await setUp({ shutdownTimeout: 10 });
  const failure = failureOf(done(client.emit(Held, 1)));
  await client.close();
  expect(await failure).toBeInstanceOf(ClosedError);
});

test('a request that is given up during its check is never sent', async () => {
  const [{ broker, client, schema, finish }, seen] = [await setUp(), new Log()];
  await startApp(broker.url, [onRequest('p', (n) => (seen.add(n), n))]);
  const Ask = defineRequest('p', schema, Number);
  client.send(Ask, 1).subscribe().unsubscribe();
  finish();
  await done(client.send(Ask, 2));
  expect(seen.items).toEqual([2]);
});

test("each checked reply arrives in its caller's context", async () => {
  const [{ broker, client, schema, finish }, storage] = [await setUp(), new AsyncLocalStorage()];
  await startApp(broker.url, [onRequest('p', (n) => n)]);
  const Ask = defineRequest('p', schema, schema);
  const callers = ['a', 'b'].map((name) =>
    storage.run(name, () => done(client.send(Ask, 1).pipe(map(() => storage.getStore())))),
  );
  storage.run('neither', finish);
  expect(await Promise.all(callers)).toEqual(['a', 'b']);
});
