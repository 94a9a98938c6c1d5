import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout as delay } from 'node:timers/promises';
import { expect, test } from '@jest/globals';
import { concat, from, map, NEVER, of, retry } from 'rxjs';
import { z } from 'zod';
import {
  AmqpRecord,
  ClosedError,
  defineEvent,
  defineRequest,
  SendBufferFullError,
  TimeoutError,
  TransactionRolledBackError,
} from '../../../lib/index.js';
import { all, done, onRequest, startApp, startClient } from '../../support/app.js';
import { startBroker } from '../../support/broker.js';
import { deferred, failureOf, Log, range } from '../../support/events.js';

/** A schema that reads its value, and decides about it, only when `finish` is called. */
function heldSchema() {
  const { promise, resolve } = deferred();
  const validate = (value) => promise.then(() => (value?.isBad ? { issues: [{ message: 'is bad' }] } : { value }));
  return { schema: { '~standard': { vendor: 'test', validate } }, finish: resolve };
}

/** A schema that passes any value once `lookUp` has resolved. */
const schemaOf = (lookUp) => ({
  '~standard': { vendor: 'test', validate: (value) => lookUp().then(() => ({ value })) },
});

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

test('with a serializer, a schema can read what a class keeps in private fields', async () => {
  class Money {
    readonly #cents = 5;
    get cents() {
      return this.#cents;
    }
    toJSON() {
      return this.#cents;
    }
  }
  const { client, sent } = await setUp({ serializer: { serialize: ({ data }) => [data] } });
  const Paid = defineEvent(
    'p',
    z.instanceof(Money).refine((money) => money.cents === money.toJSON()),
  );
  await done(client.emit(Paid, new Money()));
  expect(sent()).toEqual([[5]]);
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

test("a reply's schema that never ends costs the request its timeout", async () => {
  const { broker, client, schema } = await setUp();
  await startApp(broker.url, [onRequest('p', (n) => n)]);
  await done(client.send('p', 0));
  const failure = await failureOf(
    done(client.send(defineRequest('p', Number, schema), new AmqpRecord(1, { timeout: 500 }))),
  );
  expect(failure).toBeInstanceOf(TimeoutError);
  expect(failure.message).toContain('the schema of its contract has not finished');
});

test('closing fails a request whose reply is checked for longer than shutdownTimeout', async () => {
  const [{ broker, client }, isChecking] = [await setUp({ shutdownTimeout: 10 }), deferred()];
  await startApp(broker.url, [onRequest('p', (n) => n)]);
  const endless = schemaOf(() => (isChecking.resolve(), deferred().promise));
  const failure = failureOf(done(client.send(defineRequest('p', Number, endless), 1)));
  await isChecking.promise;
  await client.close();
  expect(await failure).toBeInstanceOf(ClosedError);
});

test.each([
  ['a plain reply', Number],
  ['a reply that is being checked', schemaOf(() => delay(20))],
])('closing waits for a checked emit that follows from %s', async (_, reply) => {
  const { broker, client, sent } = await setUp({ shutdownTimeout: 10_000 });
  await startApp(broker.url, [onRequest('q', (n) => n)]);
  const Slow = defineEvent(
    'p',
    schemaOf(() => delay(20)),
  );
  client.send(defineRequest('q', Number, reply), 1).subscribe((n) => client.emit(Slow, n));
  await client.close();
  expect(sent()).toEqual([1]);
});

test("the wait for a request's schema does not shorten the time for its later replies", async () => {
  const { broker, client } = await setUp();
  await startApp(broker.url, [onRequest('p', (n) => (n ? concat(of(1, 2), NEVER) : n))], { shutdownTimeout: 10 });
  await done(client.send('p', 0));
  const Ask = defineRequest(
    'p',
    schemaOf(() => delay(250)),
    Number,
  );
  let repliedAt = NaN;
  const replies = client.send(Ask, new AmqpRecord(1, { timeout: 1000 })).pipe(map(() => (repliedAt = Date.now())));
  expect(await failureOf(done(replies))).toBeInstanceOf(TimeoutError);
  expect(Date.now() - repliedAt).toBeGreaterThan(900);
});

test('a request that is subscribed to again is checked again', async () => {
  const { broker, client } = await setUp();
  await startApp(broker.url, [onRequest('p', (n) => n)]);
  let lookups = 0;
  const flaky = schemaOf(() => (lookups++ ? Promise.resolve() : Promise.reject(new Error('down'))));
  expect(await done(client.send(defineRequest('p', flaky, Number), 1).pipe(retry(1)))).toBe(1);
});

test("transactions do not use up each other's room to wait for schemas", async () => {
  const { client, Held, finish, sent } = await setUp({ maxBufferedMessages: 2 });
  const commits = range(3).map((n) =>
    client.transaction(() => range(2).forEach(() => client.emit(Held, n)), { mode: 'deferred' }),
  );
  finish();
  await Promise.all(commits);
  expect(sent().sort()).toEqual([0, 0, 1, 1, 2, 2]);
});

test('what waits in one transaction is bounded', async () => {
  const { client, Held, finish } = await setUp({ maxBufferedMessages: 2 });
  const commit = client.transaction(() => range(3).forEach((n) => client.emit(Held, n)), { mode: 'deferred' });
  finish();
  expect((await failureOf(commit)).cause).toBeInstanceOf(SendBufferFullError);
});

test('thousands of replies that wait behind one slow check all arrive', async () => {
  const { promise, resolve } = deferred();
  const validate = (value) => (value === 0 ? promise.then(() => ({ value })) : { value });
  const Numbers = defineRequest('p', Number, { '~standard': { vendor: 'test', validate } });
  const broker = await startBroker();
  const { client } = await startApp(broker.url, [onRequest('p', (count) => from(range(count)))], { concurrency: 1 });
  const replies = all(client.send(Numbers, 3000));
  // Its reply comes behind all the values of the first request.
  await all(client.send('p', 2));
  resolve();
  expect(await replies).toEqual(range(3000));
});
