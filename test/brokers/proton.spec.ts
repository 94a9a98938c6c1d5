import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { describe, expect, test } from '@jest/globals';
import { from } from 'rxjs';
import { DeliveryLostError } from '../../lib/client/index.js';
import { all, onRequest, startApp, startClient } from '../support/app.js';
import { brokerUrl, open, put, startBroker, takeAll, unique } from '../support/broker.js';
import { failureOf, range, turn } from '../support/events.js';
import { freePort, proton } from '../support/proton.js';

/** Makes sure that a queue exists, and gives the broker's own address for it. */
const addressOf = async (url: string, queue: string) => (await (await open(url)).openSender({ queue })).address!;

describe.each([
  ['the embedded broker', async () => (await startBroker()).url],
  ['the real broker', brokerUrl],
])('through %s', (_, getUrl) => {
  test('Proton calls a Nest handler', async () => {
    const [url, pattern] = [await getUrl(), unique()];
    await startApp(url, [onRequest(pattern, ({ count }) => from(range(count).map((n) => ({ n }))))]);
    const replies = await proton('caller', url, await addressOf(url, pattern), await addressOf(url, unique())).result();
    expect(replies).toEqual(range(2).map((n) => ({ correlated: true, type: 'application/json', body: `{"n":${n}}` })));
  });

  test('a Nest client calls a Proton responder', async () => {
    const [url, pattern] = [await getUrl(), unique()];
    const responder = proton('responder', url, await addressOf(url, pattern));
    expect(await all(startClient(url).send(pattern, [1, 2, 3]))).toEqual([{ sum: 6 }]);
    expect(await responder.result()).toEqual([{ subject: pattern, durable: true }]);
  });
});

test('every AMQP type goes from Proton through our decoder and encoder and back, unchanged', async () => {
  const { url } = await startBroker();
  const connection = await open(url);
  const [receiver, sender] = [await connection.openReceiver('out'), await connection.openSender('back')];
  void (async () => {
    for await (const delivery of receiver) await Promise.all([sender.send({ ...delivery.message }), delivery.accept()]);
  })();
  expect(await proton('every_type', url, 'out', 'back').result()).toEqual([{ count: 42, differences: [] }]);
});

test("Proton's transactional client aborts and commits on the embedded broker", async () => {
  const { url } = await startBroker();
  await put(url, 'in', { body: 'attempt' });
  expect(await proton('transactional_client', url, 'in', 'out').result()).toEqual(['aborted', 'committed']);
  expect([await takeAll(url, 'in'), (await takeAll(url, 'out')).map(({ body }) => body)]).toEqual([[], ['attempt 2']]);
});

async function protonServer() {
  const port = await freePort();
  const { lines } = proton('server', port);
  await lines.count(1);
  const said = async (count: number) => (await lines.count(count + 1)).slice(1);
  return { said, connection: await open(`amqp://127.0.0.1:${port}`) };
}

test('our client commits and rolls back with a coordinator on Proton', async () => {
  const { connection, said } = await protonServer();
  const sender = await connection.openSender('q');
  await connection.transaction((transaction) => sender.send({ body: 'kept' }, { transaction }));
  await failureOf(
    connection.transaction((transaction) =>
      sender.send({ body: 'undone' }, { transaction }).then(() => Promise.reject(new Error())),
    ),
  );
  expect(await said(4)).toEqual([
    { in: 'tx1', body: 'kept' },
    { discharge: 'tx1', fail: false },
    { in: 'tx2', body: 'undone' },
    { discharge: 'tx2', fail: true },
  ]);
});

test('a drain and settle mode second work with Proton', async () => {
  const { connection, said } = await protonServer();
  const draining = await connection.openReceiver('drain', { prefetch: 0 });
  draining.addCredit(10);
  await draining.drain();
  const confirming = await connection.openReceiver('second', { settleMode: 'second' });
  await (await confirming.receive())!.accept();
  expect([draining.queued, draining.credit, await said(1)]).toEqual([
    2,
    0,
    [{ accepted: 'second', 'settled by the receiver': false }],
  ]);
});

test('streamed and aborted transfers work with Proton, in both directions', async () => {
  const { connection, said } = await protonServer();
  const sender = await connection.openSender('q');
  const failing = async function* () {
    yield Buffer.alloc(1000);
    await turn();
    throw new Error('disk');
  };
  await failureOf(sender.sendStream({}, failing()));
  await sender.sendStream({}, Readable.from([Buffer.alloc(500_000)]));
  expect(await said(2)).toEqual(['aborted', { length: 500_000 }]);

  const receiver = await connection.openReceiver('stream', { stream: true, prefetch: 2 });
  expect(await failureOf(buffer((await receiver.receive())!.stream))).toBeInstanceOf(DeliveryLostError);
  expect(await buffer((await receiver.receive())!.stream)).toHaveLength(300_000);
});
