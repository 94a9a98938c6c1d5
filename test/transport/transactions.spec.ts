// Runs in mode `broker` on any broker that has transactions, and always in mode `deferred`.
import { describe, expect, test } from '@jest/globals';
import { of } from 'rxjs';
import {
  AmqpConsumer,
  AmqpRecord,
  AmqpTransactional,
  Retry,
  TransactionError,
  UnsupportedError,
} from '../../lib/index.js';
import { all, done, onEvent, onRequest, startApp, startClient } from '../support/app.js';
import {
  brokerUrl,
  dataOf,
  dialectUnderTest,
  json,
  put,
  startProxy,
  take,
  takeAll,
  unique,
} from '../support/broker.js';
import { deferred, failureOf, Log, range, turn } from '../support/events.js';
import { seededRandom } from '../support/random.mjs';

const dialect = await dialectUnderTest();
const hasTransactions = !dialect.startsWith('rabbitmq');

if (!hasTransactions) {
  test('the start fails, and names the handler and the alternative', async () => {
    const error = await failureOf(startApp(await brokerUrl(), [onEvent(unique(), () => {}, AmqpTransactional())]));
    expect(error).toBeInstanceOf(UnsupportedError);
    expect(error.message).toMatch(/^TestController\.handle .*@AmqpTransactional\({ mode: 'deferred' }\)/);
  });
}

describe.each(hasTransactions ? (['broker', 'deferred'] as const) : (['deferred'] as const))('in mode %s', (mode) => {
  async function setUp(handle, { on = onEvent, decorators = [] as any[], options = {} } = {}) {
    const [url, input, output] = [await brokerUrl(), unique('in'), unique('out')];
    const handler = on(
      input,
      (data, context) => handle({ client: app.client, output, data, context }),
      AmqpTransactional({ mode }),
      ...decorators,
    );
    const app = await startApp(url, [handler], options);
    return { url, input, output, ...app };
  }

  test('emits made deep down, awaited or not, go out only when the handler has succeeded', async () => {
    const [emitted, gate] = [deferred(), deferred()];
    const { client, url, input, output } = await setUp(async ({ client, output }) => {
      await turn().then(() => done(client.emit(output, 'awaited')));
      emitted.resolve();
      await gate.promise;
      client.emit(output, 'not awaited');
    });
    await done(client.emit(input, 1));
    await emitted.promise;
    expect(await takeAll(url, output)).toEqual([]);
    gate.resolve();
    expect((await take(url, output, 2)).map(dataOf)).toEqual(['awaited', 'not awaited']);
  });

  test('a poison message ends in the dead-letter queue, and only what was sent outside goes out', async () => {
    const { client, url, input, output } = await setUp(async ({ client, output }) => {
      client.emit(output, 'inside');
      await done(client.outsideTransaction(() => client.emit(output, 'outside')));
      throw new Error('poison');
    });
    await done(client.emit(input, 1));
    await take(url, `${input}.dlq`);
    expect((await takeAll(url, output)).map(dataOf)).toEqual(['outside', 'outside', 'outside']);
  });

  test("a request's replies commit with it, and those of a failed attempt are not seen", async () => {
    const { client, url, input, output } = await setUp(
      ({ client, output, context }) => {
        const attempt = context.getAttempt();
        client.emit(output, attempt);
        if (attempt === 1) client.emit(output, 1n);
        return of(`first of ${attempt}`, `second of ${attempt}`);
      },
      { on: onRequest, decorators: [Retry()] },
    );
    expect(await all(client.send(input, 1))).toEqual(['first of 2', 'second of 2']);
    expect((await take(url, output)).map(dataOf)).toEqual([2]);
  });

  test('a send that the broker refuses fails the attempt, though nobody awaits it', async () => {
    // Brokers that create queues on use refuse no address, so there the message is too large instead.
    const options = ['embedded', 'rabbitmq'].includes(dialect)
      ? { addresses: { refused: '/queues/temporary.missing' } }
      : { maxMessageSize: 1000 };
    const { client, url, input, errors } = await setUp(({ client }) => void client.emit('refused', 'x'.repeat(1000)), {
      options,
    });
    await done(client.emit(input, 1));
    await take(url, `${input}.dlq`);
    expect((await errors.count(3)).map(({ scope, action }) => `${scope} ${action}`)).toEqual([
      'handler retry',
      'handler retry',
      'handler dead-letter',
    ]);
  });

  test('a send inside, a client of another connection and an emit after the end are errors', async () => {
    const [failures, ended, echo] = [new Log(), deferred(), unique()];
    const other = startClient(await brokerUrl());
    const { client, input, url, output, errors } = await setUp(
      async ({ client, output, context }) => {
        failures.add(await failureOf(done(client.send(output, 1))));
        failures.add(await failureOf(done(other.emit(output, 1))));
        failures.add(await failureOf((async () => context.accept())()));
        void ended.promise.then(async () => failures.add(await failureOf(done(client.emit(output, 1)))));
        failures.add(await done(client.outsideTransaction(() => client.send(echo, 'answered'))));
      },
      { decorators: [Retry({ attempts: 1 })] },
    );
    await startApp(url, [onRequest(echo, (data) => data)]);
    await done(client.emit(input, 1));
    await errors.count(1);
    ended.resolve();
    const [inside, foreign, byHand, answer, late] = await failures.count(5);
    expect([inside, foreign, byHand, late].map((error) => error instanceof TransactionError && error.message)).toEqual(
      ['could never be answered', 'another connection', 'cannot settle by hand', 'after its transaction had ended'].map(
        (text) => expect.stringContaining(text),
      ),
    );
    expect([answer, await takeAll(url, output)]).toEqual(['answered', []]);
  });

  test('client.transaction does the same outside a handler, and a plain handler never inherits one', async () => {
    const [url, output, relayed] = [await brokerUrl(), unique(), unique()];
    const { client } = await startApp(url, [onEvent(output, (data) => done(client.emit(relayed, data)))]);
    const work = (n, thrown?) =>
      client.transaction(() => (client.emit(output, new AmqpRecord(n)), thrown ? Promise.reject(thrown) : n), { mode });
    expect(await Promise.allSettled([work(1, 'no'), work(2)])).toEqual([
      { status: 'rejected', reason: 'no' },
      { status: 'fulfilled', value: 2 },
    ]);
    expect((await take(url, relayed)).map(dataOf)).toEqual([2]);
  });

  test(`10,000 transfers under throws and cuts give each output ${mode === 'broker' ? 'exactly' : 'at least'} once`, async () => {
    const [url, input, output, booked, random] = [await brokerUrl(), unique(), unique(), new Log(), seededRandom(5)];
    const [proxy, count, unseen] = [await startProxy(url), 10_000, new Set<string>()];
    let cuts = 0;
    for (const id of range(count)) unseen.add(`debit ${id}`).add(`credit ${id}`);
    await put(url, input, ...range(count).map((id) => json(id)));
    const transfer = async (id) => {
      await done(client.emit(output, `debit ${id}`));
      if (random() < 0.05) throw new Error('between the two bookings');
      client.emit(output, `credit ${id}`);
      if (random() < 0.002 && ++cuts) void turn().then(() => proxy.cut());
    };
    const handler = onEvent(
      input,
      transfer,
      AmqpTransactional({ mode }),
      AmqpConsumer({ concurrency: 8 }),
      Retry({ attempts: 100, maxDelay: 5 }),
    );
    const ledger = await startApp(url, [onEvent(output, (entry) => (unseen.delete(entry), booked.add(entry)))]);
    const { client, app } = await startApp(proxy.url, [handler]);
    await booked.until(() => unseen.size === 0);
    await app.close();
    await ledger.app.close();
    const total = booked.items.length + (await takeAll(url, output)).length;
    expect(cuts).toBeGreaterThan(10);
    if (mode === 'broker') expect([total, await takeAll(url, input)]).toEqual([2 * count, []]);
    else expect(total).toBeGreaterThanOrEqual(2 * count);
  }, 120_000);
});
