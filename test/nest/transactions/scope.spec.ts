import { describe, expect, test } from '@jest/globals';
import { concatMap, finalize, from, map, NEVER } from 'rxjs';
import {
  AmqpConsumer,
  AmqpRecord,
  AmqpTransactional,
  Retry,
  TransactionError,
  TransactionRolledBackError,
} from '../../../lib/index.js';
import { done, onEvent, onRequest, startApp, startClient } from '../../support/app.js';
import { startBroker, startProxy } from '../../support/broker.js';
import { deferred, failureOf, range, turn } from '../../support/events.js';

const payloads = (broker, queue) => broker.messages(queue).map(({ data }) => data);

describe.each(['broker', 'deferred'] as const)('in mode %s', (mode) => {
  async function setUp(options = {}) {
    const broker = await startBroker();
    const client = startClient(broker.url, { errorHooks: [{ onError() {} }], ...options });
    return { broker, client, transaction: (work) => client.transaction(work, { mode }) };
  }

  test('closing waits for a transaction that is under way', async () => {
    const { broker, client, transaction } = await setUp();
    const [begun, closing] = [deferred(), deferred()];
    const committed = transaction(async () => {
      await done(client.emit('q', 1));
      begun.resolve();
      await closing.promise;
      client.emit('q', 2);
    });
    await begun.promise;
    const closed = client.close();
    closing.resolve();
    await Promise.all([committed, closed]);
    expect(payloads(broker, 'q')).toEqual([1, 2]);
  });

  test('closing gives up on a transaction that outlasts shutdownTimeout', async () => {
    const { broker, client, transaction } = await setUp({ shutdownTimeout: 10 });
    const failure = failureOf(transaction(() => turn().then(async () => (await client.close(), client.emit('q', 1)))));
    expect(await failure).toBeInstanceOf(TransactionRolledBackError);
    expect(payloads(broker, 'q')).toEqual([]);
  });

  test.each([
    ['a field of the wrong type', new AmqpRecord(2, { groupId: 42 as never })],
    ['an invalid date', new AmqpRecord(2, { deliverAt: new Date(NaN) })],
    ['too many bytes in few characters', 'é'.repeat(3000)],
  ])('an emit with %s keeps the others from being sent', async (_, unsendable) => {
    const { broker, client, transaction } = await setUp({ maxMessageSize: 4096 });
    const failure = await failureOf(transaction(() => [client.emit('q', 1), client.emit('q', unsendable)]));
    expect(failure).toBeInstanceOf(TransactionRolledBackError);
    expect(payloads(broker, 'q')).toEqual([]);
  });

  test('the emit of a returned query, which starts only when awaited, is rolled back', async () => {
    const { broker, client, transaction } = await setUp();
    const run = () => done(client.emit('q', 1)).then(() => JSON.parse('{'));
    const query = { then: (onResult, onError) => run().then(onResult, onError) };
    expect(await failureOf(transaction(() => query))).toMatchObject({ name: 'SyntaxError' });
    expect(payloads(broker, 'q')).toEqual([]);
  });

  test('an emit that is chained to another is rolled back with it', async () => {
    const { broker, client, transaction } = await setUp();
    const fail = () => JSON.parse('{');
    await failureOf(
      transaction(() =>
        done(
          client.emit('q', 1).pipe(
            concatMap(() => client.emit('q', 2)),
            map(fail),
          ),
        ),
      ),
    );
    expect(payloads(broker, 'q')).toEqual([]);
  });

  test('an emit that follows the reply to a request outside the transaction is inside it again', async () => {
    const { broker, client, transaction } = await setUp();
    await startApp(broker.url, [onRequest('price', () => 5)]);
    const work = async () => {
      const price = client.outsideTransaction(() => client.send('price', null));
      await done(price.pipe(concatMap((cents) => client.emit('q', cents))));
      throw new Error('no');
    };
    expect((await failureOf(transaction(work))).message).toBe('no');
    expect(payloads(broker, 'q')).toEqual([]);
  });

  test('a chain of subscribers that nobody awaits commits whole', async () => {
    const { broker, client, transaction } = await setUp();
    await transaction(
      () =>
        void from(range(5))
          .pipe(concatMap((n) => client.emit('q', n)))
          .subscribe(),
    );
    expect(payloads(broker, 'q')).toEqual(range(5));
  });

  test('a chain of promises that nobody awaits commits whole', async () => {
    const { broker, client, transaction } = await setUp();
    const chain = async () => {
      for (const n of range(5)) await done(client.emit('q', n));
    };
    await transaction(() => void chain());
    expect(payloads(broker, 'q')).toEqual(range(5));
  });

  test('a nested transaction that throws keeps the outer one from committing', async () => {
    const { broker, client, transaction } = await setUp();
    const inner = () => (client.emit('q', 1), Promise.reject(new Error('no')));
    expect(await failureOf(transaction(() => transaction(inner).catch(() => {})))).toBeInstanceOf(
      TransactionRolledBackError,
    );
    expect(payloads(broker, 'q')).toEqual([]);
  });

  test('a nested transaction that nobody awaits is waited for', async () => {
    const { broker, client, transaction } = await setUp();
    await transaction(() => void transaction(() => turn().then(() => client.emit('q', 1))));
    expect(payloads(broker, 'q')).toEqual([1]);
  });

  test('a transaction that begins within one that was rolled back is refused', async () => {
    const { client, transaction } = await setUp();
    const rolledBack = deferred();
    let late;
    await failureOf(
      transaction(
        () => ((late = rolledBack.promise.then(() => transaction(() => client.emit('q', 1)))), JSON.parse('{')),
      ),
    );
    rolledBack.resolve();
    expect(await failureOf(late)).toBeInstanceOf(TransactionError);
  });

  test('what a handler emits when its timeout stops it is rolled back', async () => {
    const broker = await startBroker();
    const handle = (_, { signal }) => {
      signal.addEventListener('abort', () => client.emit('q', 'from the signal'));
      return NEVER.pipe(finalize(() => client.emit('q', 'from the teardown')));
    };
    const { client } = await startApp(broker.url, [
      onEvent('p', handle, AmqpTransactional({ mode }), AmqpConsumer({ timeout: 5 })),
    ]);
    await broker.deliver('p', 1);
    await done(client.emit('q', 'last'));
    expect(payloads(broker, 'q')).toEqual(['last']);
  });

  test('an emit is sent as it was at its call', async () => {
    const { broker, client, transaction } = await setUp();
    const [bytes, applicationProperties] = [Buffer.from('old'), { tenant: 'old' }];
    await transaction(() => {
      client.emit('q', new AmqpRecord(bytes, { applicationProperties }));
      bytes.write('new');
      applicationProperties.tenant = 'new';
    });
    expect(broker.messages('q')).toMatchObject([
      { data: Buffer.from('old'), message: { applicationProperties: { tenant: 'old' } } },
    ]);
  });
});

test('a transaction that cannot be begun spends no attempt', async () => {
  const broker = await startBroker();
  const proxy = await startProxy(broker.url);
  let refusals = 2;
  proxy.intercept((frame) => {
    const body = frame.body as any;
    return body?.state?.kind === 'declared' && refusals-- > 0
      ? { ...frame, body: { ...body, state: { kind: 'rejected' } } }
      : frame;
  });
  const attempts: number[] = [];
  const handle = (_, context) => void attempts.push(context.getAttempt());
  await startApp(proxy.url, [onEvent('p', handle, AmqpTransactional(), Retry({ attempts: 1 }))]);
  expect([await broker.deliver('p', 1), attempts, refusals < 0]).toEqual(['accepted', [1], true]);
});

test('deferred commits do not refuse each other for a full send buffer', async () => {
  const broker = await startBroker();
  const client = startClient(broker.url, { maxBufferedMessages: 10 });
  await Promise.all(
    range(4).map(() => client.transaction(() => range(8).forEach((n) => client.emit('q', n)), { mode: 'deferred' })),
  );
  expect(broker.messages('q')).toHaveLength(32);
});

test('a body that is an AMQP value counts towards what a deferred transaction may hold', async () => {
  const client = startClient((await startBroker()).url, { maxBufferedBytes: 1000 });
  const work = () => range(2).forEach(() => client.emit('q', new AmqpRecord(['x'.repeat(900)], { bodyType: 'value' })));
  expect((await failureOf(client.transaction(work, { mode: 'deferred' }))).message).toContain('maxBufferedBytes');
});

test('a cut during the check for transactions does not fail the start', async () => {
  const broker = await startBroker();
  const proxy = await startProxy(broker.url);
  const cut = proxy.once(
    ({ body }) => body?.kind === 'attach' && body.target?.kind === 'coordinator',
    () => void proxy.cut(),
  );
  await Promise.all([startApp(proxy.url, [onEvent('p', () => {}, AmqpTransactional())]), cut]);
  expect(await broker.deliver('p', 1)).toBe('accepted');
});

test('a long run of held emits may wait in concatMap behind a slow step', async () => {
  const broker = await startBroker();
  const client = startClient(broker.url);
  const emits = from(range(3000)).pipe(concatMap((index) => (index === 0 ? turn() : client.emit('q', index))));
  await client.transaction(() => done(emits), { mode: 'deferred' });
  expect(payloads(broker, 'q').slice(-2)).toEqual([2998, 2999]);
});
