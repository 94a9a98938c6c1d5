// Runs in mode `broker` on any broker that has transactions, and always in mode `deferred`.
import { describe, expect, test } from '@jest/globals';
import { of } from 'rxjs';
import type { Delivery } from '../../lib/client/index.js';
import type { Attach, Frame } from '../../lib/frames/performatives.js';
import {
  AmqpConsumer,
  AmqpRecord,
  AmqpTransactional,
  Retry,
  TransactionError,
  TransactionRolledBackError,
  UnsupportedError,
} from '../../lib/index.js';
import type { FaultProxy } from '../../lib/testing/index.js';
import { isCommit } from '../chaos/transaction-faults.mjs';
import { all, createApp, done, onEvent, onRequest, startApp, startClient } from '../support/app.js';
import {
  brokerUrl,
  dataOf,
  dialectUnderTest,
  json,
  open,
  put,
  startProxy,
  take,
  takeAll,
  unique,
} from '../support/broker.js';
import { deferred, failureOf, Log, range, turn } from '../support/events.js';
import { seededRandom } from '../support/random.mjs';
import { witness } from '../support/witness.js';

const dialect = await dialectUnderTest();
const hasTransactions = !dialect.startsWith('rabbitmq');

const isCoordinator = ({ target }: Attach) => target?.kind === 'coordinator';

/** Makes the broker seem to reject each message with this payload. No address is refused by every broker. */
function refuseSendsOf(data: string, proxy: FaultProxy) {
  const [theirChannels, refused] = [new Map<number, number>(), new Set<string>()];
  proxy.intercept((frame, from) => {
    const { body, channel, payload } = frame;
    if (from === 'broker' && body?.kind === 'begin') theirChannels.set(body.remoteChannel!, channel);
    if (from === 'client' && body?.kind === 'transfer' && payload?.includes(JSON.stringify(data))) {
      refused.add(`${theirChannels.get(channel)} ${body.deliveryId}`);
    }
    const isAnswer = from === 'broker' && body?.kind === 'disposition' && refused.has(`${channel} ${body.first}`);
    return isAnswer ? { ...frame, body: { ...body, state: { kind: 'rejected' } } } : frame;
  });
}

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

  test("a request's replies follow its commit, and those of a failed attempt are not seen", async () => {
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
    const [url, input, output] = [await brokerUrl(), unique('in'), unique('out')];
    const proxy = await startProxy(url);
    const handler = onEvent(input, () => void client.emit(output, 'refused'), AmqpTransactional({ mode }));
    const { client, errors } = await startApp(proxy.url, [handler]);
    refuseSendsOf('refused', proxy);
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

  test(`transfers under throws and cuts give each output ${mode === 'broker' ? 'exactly' : 'at least'} once`, async () => {
    const [url, input, output, random] = [await brokerUrl(), unique(), unique(), seededRandom(5)];
    const [proxy, ids] = [await startProxy(url), range(2000)];
    const unseen = new Set(ids.flatMap((id) => [`debit ${id}`, `credit ${id}`]));
    let cuts = 0;
    await put(url, input, ...ids.map((id) => json(id)));
    await put(url, output);
    const transfer = async (id) => {
      await done(client.emit(output, `debit ${id}`));
      if (random() < 0.05) throw new Error('between the two bookings');
      client.emit(output, `credit ${id}`);
      if (random() < 0.01 && ++cuts) void turn().then(() => proxy.cut());
    };
    const handler = onEvent(
      input,
      transfer,
      AmqpTransactional({ mode }),
      AmqpConsumer({ concurrency: 8 }),
      Retry({ attempts: 100, maxDelay: 5 }),
    );
    const ledger = await witness(url, output);
    const { client, app } = await createApp(proxy.url, [handler]);
    await app.listen();
    const booked = await ledger.take(100_000, (entry) => unseen.delete(dataOf(entry)) && unseen.size === 0);
    await app.close();
    const total = booked.length + (await takeAll(url, output)).length;
    expect(cuts).toBeGreaterThan(10);
    if (mode === 'broker') expect([total, await takeAll(url, input)]).toEqual([2 * ids.length, []]);
    else expect(total).toBeGreaterThanOrEqual(2 * ids.length);
  }, 240_000);
});

if (hasTransactions) {
  describe('in a broker transaction', () => {
    /** The plain client, through a proxy, with these inputs in hand. */
    async function withInputs(values: unknown[]) {
      const [url, input, output] = [await brokerUrl(), unique('in'), unique('out')];
      await put(url, input, ...values.map((value) => json(value)));
      const proxy = await startProxy(url);
      const connection = await open(proxy.url);
      const receiver = await connection.openReceiver({ queue: input });
      const deliveries: Delivery[] = [];
      while (deliveries.length < values.length) deliveries.push((await receiver.receive())!);
      const leftIn = async (queue: string) => (await connection.close(), (await takeAll(url, queue)).map(dataOf));
      return { connection, proxy, deliveries, input, output, leftIn };
    }

    test('one commit does not settle the input of another transaction', async () => {
      const { connection, deliveries, input, leftIn } = await withInputs(['A', 'B']);
      const [first, second] = [await connection.beginTransaction(), await connection.beginTransaction()];
      await deliveries[0].accept({ transaction: first });
      await deliveries[1].accept({ transaction: second });
      await first.commit();
      await second.rollback();
      expect(await leftIn(input)).toEqual(['B']);
    });

    test('a commit takes its input while another transaction has sent on more links than there are sessions', async () => {
      const { connection, deliveries, input, output, leftIn } = await withInputs(['A']);
      const senders = await Promise.all(range(90).map(() => connection.openSender({ queue: output })));
      const other = await connection.beginTransaction();
      await Promise.all(senders.map((sender) => sender.send(json('other'), { transaction: other })));
      await connection.transaction(async (transaction) => {
        await Promise.all([deliveries[0].accept({ transaction }), senders[0].send(json('own'), { transaction })]);
      });
      await other.rollback();
      expect([await leftIn(input), await leftIn(output)]).toEqual([[], ['own']]);
    });

    test('the input of a transaction whose send is refused comes again', async () => {
      const { connection, proxy, deliveries, input, output, leftIn } = await withInputs(['A']);
      refuseSendsOf('refused', proxy);
      const [sender, transaction] = [
        await connection.openSender({ queue: output }),
        await connection.beginTransaction(),
      ];
      await deliveries[0].accept({ transaction });
      void failureOf(sender.send(json('refused'), { transaction }));
      expect(await failureOf(transaction.commit())).toBeInstanceOf(TransactionRolledBackError);
      expect([await leftIn(input), await leftIn(output)]).toEqual([['A'], []]);
    });

    /** Has a service relay 1, 2 and 3 in order, with a fault at the first commit. Gives all that comes out. */
    async function relayDespite(fault: (proxy: FaultProxy, commit: Frame) => Frame | undefined) {
      const [url, input, output] = [await brokerUrl(), unique('in'), unique('out')];
      const proxy = await startProxy(url);
      const relay = (n) => void client.emit(output, n);
      const handler = onEvent(input, relay, AmqpTransactional(), AmqpConsumer({ orderBy: () => 'one key' }));
      const { client, app } = await startApp(proxy.url, [handler], {
        operationTimeout: 3000,
        errorPolicy: { delay: 200 },
      });
      const struck = proxy.once(isCommit, (commit) => fault(proxy, commit));
      await put(url, input, json(1), json(2), json(3));
      await struck;
      proxy.delay = 0;
      const outputs = await take(url, output, 3);
      await app.close();
      outputs.push(...(await takeAll(url, output)));
      return { outputs: outputs.map(dataOf), inputs: await takeAll(url, input) };
    }

    test.each<[string, Parameters<typeof relayDespite>[0]]>([
      ['stalls', (proxy, commit) => ((proxy.delay = 4500), commit)],
      ['never arrives', () => undefined],
      ['is cut off', (proxy) => void proxy.cut()],
      ['is cut off from its answer', (proxy, commit) => (setImmediate(() => proxy.cut()), commit)],
      ['loses its coordinator', (proxy, commit) => (proxy.detachLinks(isCoordinator), commit)],
    ])('a commit that %s gives each output once, and in order', async (_, fault) => {
      expect(await relayDespite(fault)).toEqual({ outputs: [1, 2, 3], inputs: [] });
    });

    test('a streamed input that its handler does not read commits, and the next one follows', async () => {
      const [url, input, output] = [await brokerUrl(), unique('in'), unique('out')];
      await put(url, input, { body: Buffer.alloc(8 << 20) }, { body: Buffer.alloc(1) });
      const handler = onEvent(
        input,
        () => void client.emit(output, 1),
        AmqpTransactional(),
        AmqpConsumer({ stream: true }),
      );
      const { client, app } = await createApp(url, [handler]);
      await app.listen();
      await take(url, output, 2);
      await app.close();
      expect([await takeAll(url, input), await takeAll(url, output)]).toEqual([[], []]);
    });
  });
}
