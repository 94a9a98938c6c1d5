import { PassThrough } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { describe, expect, test } from '@jest/globals';
import { concatMap, delay, finalize, first, fromEvent, NEVER, of } from 'rxjs';
import {
  AmqpConsumer,
  AmqpRecordBuilder,
  AmqpTransactional,
  ConfigurationError,
  HandlerTimeoutError,
  MissingMessageIdError,
  Retry,
  TransactionError,
} from '../../lib/index.js';
import { defineDatabase } from '../../lib/database/index.js';
import { all, createApp, done, onEvent, onRequest, startApp, startClient } from '../support/app.js';
import { dataOf, json, put, startBroker, startProxy, take, takeAll } from '../support/broker.js';
import { DRIVERS, eventually, startDatabase } from '../support/databases.js';
import { deferred, failureOf, Log, range } from '../support/events.js';

const ONCE = AmqpTransactional({ mode: 'database' });
const withId = (messageId: string, data: unknown = messageId) => json(data, { messageId });

describe.each(DRIVERS)('$name', (target) => {
  async function prepare(databaseOptions = {}) {
    const [{ url }, db] = await Promise.all([startBroker(), startDatabase(target)]);
    const { database, book, run } = await db.connect(databaseOptions);
    const start = async (controllers: unknown[], options = {}, at = url) => {
      const app = await startApp(at, controllers, { database, ...options });
      return { ...app, accepted: (count: number) => eventually(() => app.server.stats().in.accepted >= count) };
    };
    const bookIn = (context: any, name: unknown) => book(context.getTransaction(), name);
    return { url, db, database, start, bookIn, run };
  }

  test('a duplicate is accepted without being booked or emitting again', async () => {
    const { url, db, start, bookIn } = await prepare();
    const handle = (name: string, context: any) => bookIn(context, name).then(() => void client.emit('out', name));
    const { client, server, accepted } = await start([onEvent('in', handle, ONCE)]);
    await put(url, 'in', withId('a'), withId('a'), withId('A'));
    await accepted(3);
    expect((await db.booked()).sort()).toEqual(['A', 'a']);
    expect((await takeAll(url, 'out')).map(dataOf).sort()).toEqual(['A', 'a']);
    expect(server.stats().in.duplicates).toBe(1);
  });

  test('a failed attempt leaves neither its writes nor its emits', async () => {
    const { url, db, start, bookIn } = await prepare();
    async function handle(_: unknown, context: any) {
      await bookIn(context, context.getAttempt());
      await done(client.emit('out', context.getAttempt()));
      if (context.getAttempt() === 1) throw new Error('Not yet');
    }
    const { client, accepted } = await start([onEvent('in', handle, ONCE)]);
    await put(url, 'in', withId('a'));
    await accepted(1);
    expect([await db.booked(), (await takeAll(url, 'out')).map(dataOf)]).toEqual([['2'], [2]]);
  });

  test('what a handler emits when its timeout stops it is rolled back', async () => {
    const { url, start } = await prepare();
    const handle = (_: unknown, { signal }: any) => {
      signal.addEventListener('abort', () => client.emit('out', 'from the signal'));
      return NEVER.pipe(finalize(() => client.emit('out', 'from the teardown')));
    };
    const { client, errors } = await start([onEvent('in', handle, ONCE, AmqpConsumer({ timeout: 50 }))]);
    await put(url, 'in', withId('a'));
    await errors.find(({ error }) => error instanceof HandlerTimeoutError);
    await done(client.emit('out', 'last'));
    expect((await takeAll(url, 'out')).map(dataOf)).toEqual(['last']);
  });

  test('each consumer handles an id once for itself', async () => {
    const { url, start } = await prepare();
    const seen = new Log();
    await start(['in', 'other'].map((pattern) => onEvent(pattern, () => seen.add(pattern), ONCE)));
    for (const queue of ['in', 'other']) await put(url, queue, withId('a'));
    expect((await seen.count(2)).sort()).toEqual(['in', 'other']);
  });

  test('a message without an id is dead-lettered with that cause', async () => {
    const { url, start } = await prepare();
    const { errors } = await start([onEvent('in', () => {}, ONCE)]);
    await put(url, 'in', withId('', 1));
    expect((await errors.count(1))[0]).toMatchObject({
      action: 'dead-letter',
      error: expect.any(MissingMessageIdError),
    });
    expect(JSON.stringify((await take(url, 'in.dlq'))[0].applicationProperties)).toContain('has no message-id');
  });

  test('idOf takes the place of the message id', async () => {
    const { url, db, start, bookIn } = await prepare();
    const byOrder = AmqpTransactional({ mode: 'database', idOf: ({ order }) => order });
    const { accepted } = await start([onEvent('in', ({ order }, context) => bookIn(context, order), byOrder)]);
    await put(url, 'in', withId('a', { order: 1 }), withId('b', { order: 1 }), withId('a', { order: 2 }));
    await accepted(3);
    expect(await db.booked()).toEqual(['1', '2']);
  });

  test.each([
    ['nothing', () => undefined],
    ['an object', () => ({})],
    ['a promise that fails', () => Promise.reject(new Error('no'))],
  ])('a message for which idOf gives %s is dead-lettered', async (_, idOf: any) => {
    const { url, start } = await prepare();
    const { errors } = await start([onEvent('in', () => {}, AmqpTransactional({ mode: 'database', idOf }))]);
    await put(url, 'in', withId('a'));
    expect((await errors.count(1))[0]).toMatchObject({
      action: 'dead-letter',
      error: expect.any(MissingMessageIdError),
    });
  });

  test('a timeout rolls back, and what the handler does afterwards has no effect', async () => {
    const { url, db, start, bookIn } = await prepare({ poolSize: 1 });
    const [resume, late] = [deferred(), deferred<unknown>()];
    async function handle(_: unknown, context: any) {
      await bookIn(context, context.getAttempt());
      if (context.getAttempt() > 1) return;
      await resume.promise;
      late.resolve(failureOf(bookIn(context, 'late')));
    }
    const { errors, accepted } = await start([onEvent('in', handle, ONCE, AmqpConsumer({ timeout: 1000 }))]);
    await put(url, 'in', withId('a'));
    await accepted(1);
    resume.resolve();
    await late.promise;
    expect([await db.booked(), errors.items[0].error]).toEqual([['2'], expect.any(HandlerTimeoutError)]);
  });

  test('a conflict spends no attempt', async () => {
    const { url, db, start, bookIn } = await prepare();
    let runs = 0;
    async function handle(_: unknown, context: any) {
      await bookIn(context, context.getAttempt());
      if (++runs < 3) throw new Error('Could not book', { cause: { code: '40001' } });
    }
    const { accepted } = await start([onEvent('in', handle, ONCE, Retry({ attempts: 1 }))]);
    await put(url, 'in', withId('a'));
    await accepted(1);
    expect([runs, await db.booked()]).toEqual([3, ['1']]);
  });

  /** Starts with a short `timeout`, and with transactions that answer no statement once they are in `mute`. */
  async function startMutable(handle: (tx: object) => unknown, timeout: number) {
    const { url, database, start } = await prepare();
    const { adapter, settings } = database;
    const mute = new Set<unknown>();
    const query: typeof adapter.query = (tx, ...rest) =>
      mute.has(tx) ? deferred().promise : adapter.query(tx, ...rest);
    const mutable = defineDatabase({ ...adapter, query }, settings);
    const handler = onEvent('in', (_, context) => handle(context.getTransaction()), ONCE, Retry({ attempts: 1 }));
    const { errors } = await start([handler], { database: mutable });
    // Start-up keeps the usual time.
    mutable.settings.timeout = timeout;
    return { errors, mute, deliver: () => put(url, 'in', withId('a')) };
  }

  test('a handler that always leaves its connection busy is dead-lettered with its own error', async () => {
    const error = new Error('A bad row');
    const { errors, mute, deliver } = await startMutable((tx) => (mute.add(tx), Promise.reject(error)), 50);
    await deliver();
    expect((await errors.find(({ action }) => action === 'dead-letter')).error).toBe(error);
  });

  test('faults that took no time do not lengthen the wait for a silent connection', async () => {
    let runs = 0;
    const handle = (tx: object) => (++runs < 3 ? Promise.reject({ code: '40001' }) : void mute.add(tx));
    const { errors, mute, deliver } = await startMutable(handle, 500);
    await deliver();
    const { error } = await errors.find(({ error }) => /Timed out/.test(error.message));
    expect(error.message).toContain('after 500 ms');
  });

  test('a table that is out of reach spends no attempt', async () => {
    const { url, db, start, bookIn } = await prepare();
    const { errors, accepted } = await start([
      onEvent('in', (name, context) => bookIn(context, name), ONCE, Retry({ attempts: 1 })),
    ]);
    await db.rows(`ALTER TABLE ${db.table} RENAME TO ${db.table}_away`);
    await put(url, 'in', withId('a'));
    await errors.until((items) => items.filter(({ scope }) => scope === 'handler').length >= 2);
    await db.rows(`ALTER TABLE ${db.table}_away RENAME TO ${db.table}`);
    await accepted(1);
    expect(await db.booked()).toEqual(['a']);
  });

  test("a duplicate's row that cannot be read for now spends no attempt", async () => {
    const { url, database, start } = await prepare();
    const { adapter, settings } = database;
    let failures = 0;
    const query: typeof adapter.query = (tx, text, parameters) =>
      text.includes('AS replies') && failures++ === 0
        ? Promise.reject(Object.assign(new Error('canceling statement due to lock timeout'), { code: '55P03' }))
        : adapter.query(tx, text, parameters);
    const { errors, accepted } = await start([onEvent('in', () => {}, ONCE, Retry({ attempts: 1 }))], {
      database: defineDatabase({ ...adapter, query }, settings),
    });
    await put(url, 'in', withId('a'), withId('a'));
    expect((await errors.count(1))[0]).toMatchObject({ action: 'retry', error: { fault: 'unavailable' } });
    await accepted(2);
  });

  test('a client that is closed under its handlers spends no attempt', async () => {
    const { url, db, start, bookIn } = await prepare();
    const [begun, resume] = [deferred(), deferred()];
    async function handle(name: string, context: any) {
      begun.resolve();
      await resume.promise;
      await bookIn(context, name);
      await done(client.emit('out', name));
    }
    const { client, errors, accepted } = await start([
      onEvent('in', handle, ONCE, Retry({ attempts: 1 }), AmqpConsumer({ concurrency: 1 })),
    ]);
    await put(url, 'in', withId('running'), withId('waiting'));
    await begun.promise;
    // The connection stays open for this send, and the running handler goes on.
    const body = new PassThrough();
    const sending = (await client.unwrap().openSender({ queue: 'slow' })).sendStream({}, body);
    const closing = client.close();
    await eventually(() => (client as any).runtime.isClosed);
    resume.resolve();
    expect((await errors.count(1))[0].action).toBe('retry');
    body.end('last');
    await Promise.all([sending, closing]);
    await client.connect();
    await accepted(2);
    expect(await db.booked()).toEqual(['running', 'waiting']);
  });

  test('a handler whose link is cut commits, and its redelivery is a duplicate', async () => {
    const { url, db, start, bookIn } = await prepare();
    const proxy = await startProxy(url);
    async function handle(name: string, context: any) {
      await bookIn(context, name);
      proxy.cut();
      await new Promise((resolve) => context.signal.addEventListener('abort', resolve));
      client.emit('out', name);
    }
    const { client, accepted } = await start([onEvent('in', handle, ONCE)], {}, proxy.url);
    await put(url, 'in', withId('a'));
    await accepted(1);
    expect([await db.booked(), (await takeAll(url, 'out')).map(dataOf)]).toEqual([['a'], ['a']]);
  });

  test('shutdown rolls back a handler that outlasts it', async () => {
    const { url, db, start, bookIn } = await prepare();
    const begun = deferred();
    const hang = (name: string, context: any) =>
      bookIn(context, name).then(() => (begun.resolve(), deferred().promise));
    const { app } = await start([onEvent('in', hang, ONCE)], { shutdownTimeout: 50 });
    await put(url, 'in', withId('a'));
    await begun.promise;
    await app.close();
    await (await start([onEvent('in', (_, context) => bookIn(context, 'again'), ONCE)])).accepted(1);
    expect(await db.booked()).toEqual(['again']);
  });

  test('a batch gets only its new messages, with their contexts', async () => {
    const { url, start } = await prepare();
    const batches = new Log();
    const handle = (names: string[], context: any) =>
      batches.add([names, context.getBatch().map((each: any) => each.getMessage().messageId)]);
    const { accepted } = await start([
      onEvent('in', handle, ONCE, AmqpConsumer({ batch: { size: 3, wait: Infinity } })),
    ]);
    await put(url, 'in', ...[...'abacbdabc'].map((id) => withId(id)));
    await accepted(9);
    expect(batches.items).toEqual([
      [[...'ab'], [...'ab']],
      [[...'cd'], [...'cd']],
    ]);
  });

  test("outputs keep their key's order through cuts", async () => {
    const { url, start } = await prepare();
    const proxy = await startProxy(url);
    function handle(n: number) {
      client.emit('out', n);
      if (n % 7 === 3) setImmediate(() => proxy.cut());
    }
    const ordered = AmqpConsumer({ orderBy: (n) => n % 2 });
    const { client } = await start([onEvent('in', handle, ONCE, ordered)], {}, proxy.url);
    await put(url, 'in', ...range(30).map((n) => withId(`${n}`, n)));
    const seen = new Set<number>();
    await startApp(url, [onEvent('out', (n) => void seen.add(n), AmqpConsumer({ concurrency: 1 }))]);
    await eventually(() => seen.size === 30);
    for (const key of [0, 1]) expect([...seen].filter((n) => n % 2 === key)).toEqual(range(15).map((n) => 2 * n + key));
  });

  test('a repeated request gets the stored replies, at its own address', async () => {
    const { url, start } = await prepare();
    let runs = 0;
    await start([onRequest('in', () => of(++runs, 'and', 'more'), ONCE)]);
    const ask = (correlationId: string) =>
      all(startClient(url).send('in', new AmqpRecordBuilder(1).setOptions({ messageId: 'a', correlationId }).build()));
    expect([await ask('first'), await ask('second')]).toEqual(range(2).map(() => [1, 'and', 'more']));
  });

  test('a stream of replies that outlasts its link is stored whole', async () => {
    const { url, start } = await prepare();
    const proxy = await startProxy(url);
    const handle = (_: unknown, { signal }: any) => (
      proxy.cut(),
      fromEvent(signal, 'abort').pipe(
        first(),
        delay(0),
        concatMap(() => [1, 2, 3]),
      )
    );
    await start([onRequest('in', handle, ONCE)], {}, proxy.url);
    expect(await all(startClient(url).send('in', 1))).toEqual([1, 2, 3]);
  });

  test('messages that wait for a connection behind a hung handler are a stall', async () => {
    const { url, start } = await prepare({ poolSize: 1 });
    const { errors } = await start([onEvent('in', () => deferred().promise, ONCE)], {
      stallTimeout: 200,
      shutdownTimeout: 10,
    });
    await put(url, 'in', withId('a'), withId('b'));
    const { error }: any = await errors.find(({ error }: any) => error.name === 'ConsumerStalledError');
    expect(error.message).toContain('to begin a database transaction');
  });

  test('a request that fails is not stored, so its repeat runs', async () => {
    const { url, start } = await prepare();
    let runs = 0;
    await start([onRequest('in', () => (++runs === 1 ? Promise.reject(new Error('no')) : runs), ONCE)]);
    const ask = () =>
      done(startClient(url).send('in', new AmqpRecordBuilder(1).setOptions({ messageId: 'a' }).build()));
    await failureOf(ask());
    expect(await ask()).toBe(2);
  });

  test('a reply that cannot be encoded leaves the work committed, and tells each caller', async () => {
    const { url, db, start, bookIn } = await prepare();
    const circular: any = {};
    circular.self = circular;
    await start([onRequest('in', (_, context) => bookIn(context, 'a').then(() => circular), ONCE)]);
    const ask = () =>
      done(startClient(url).send('in', new AmqpRecordBuilder(1).setOptions({ messageId: 'a' }).build()));
    for (let repeat = 0; repeat < 2; repeat++) expect((await failureOf(ask())).message).toBe('Internal server error');
    expect(await db.booked()).toEqual(['a']);
  });

  test('a missing table fails start-up', async () => {
    const { url, database } = await prepare({ migrate: false });
    const { app } = await createApp(url, [onEvent('in', () => {}, ONCE)], { database });
    expect((await failureOf(app.listen())).message).toContain('migrate: true');
  });
});

test('the mode without the option database fails start-up', async () => {
  const error = await failureOf(startApp((await startBroker()).url, [onEvent('in', () => {}, ONCE)]));
  expect([error.constructor, error.message]).toEqual([ConfigurationError, expect.stringContaining('pgDatabase(pool)')]);
});

test('idOf in another mode fails start-up', async () => {
  const handler = onEvent('in', () => {}, AmqpTransactional({ mode: 'deferred', idOf: String }));
  expect((await failureOf(startApp((await startBroker()).url, [handler]))).message).toContain(
    "idOf needs the mode 'database'",
  );
});

test('getTransaction in another mode says what is missing', async () => {
  const { url } = await startBroker();
  const { errors } = await startApp(url, [onEvent('in', (_, context) => context.getTransaction())]);
  await put(url, 'in', withId('a'));
  expect((await errors.count(1))[0].error).toBeInstanceOf(TransactionError);
});

test.each([
  ['took effect', true, 'paid', ['a']],
  ['did not take effect', false, 'Internal server error', []],
])('a streamed request whose unanswered commit %s is answered by its row', async (_, commits, answer, booked) => {
  const [{ url }, db] = await Promise.all([startBroker(), startDatabase(DRIVERS[0])]);
  const { database, book } = await db.connect();
  const doomed = new Set();
  const { adapter, settings } = database as any;
  const lost = Object.assign(new Error('Connection terminated'), { code: 'ECONNRESET' });
  async function transaction(work, options) {
    let isDoomed = false;
    await adapter.transaction(async (tx) => {
      await work(tx);
      isDoomed = doomed.delete(tx);
      if (isDoomed && !commits) throw lost;
    }, options);
    if (isDoomed) throw lost;
  }
  const losing = defineDatabase(
    { transaction, query: (...args) => adapter.query(...args) },
    { table: settings.table, migrate: true },
  );
  async function handle(body, context) {
    await book(context.getTransaction(), await buffer(body));
    doomed.add(context.getTransaction());
    return 'paid';
  }
  const { client } = await startApp(url, [onRequest('in', handle, ONCE, AmqpConsumer({ stream: true }))], {
    database: losing,
  });
  const result = await done(client.send('in', Buffer.from('a'))).catch(({ message }) => message);
  expect([result, await db.booked()]).toEqual([answer, booked]);
});
