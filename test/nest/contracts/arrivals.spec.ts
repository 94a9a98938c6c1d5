import { expect, test } from '@jest/globals';
import { RpcException } from '@nestjs/microservices';
import {
  AmqpConsumer,
  AmqpRecord,
  AmqpTransactional,
  defineEvent,
  defineRequest,
  RequestExpiredError,
} from '../../../lib/index.js';
import { done, onContract, onRequest, startApp, startClient } from '../../support/app.js';
import { startBroker } from '../../support/broker.js';
import { deferred, failureOf, Log, turn } from '../../support/events.js';

/** A schema whose first check ends only when `finish` is called. */
function slowAtFirst() {
  const [checks, { promise, resolve }] = [new Log(), deferred()];
  const validate = async (value) => {
    checks.add(value);
    if (checks.items.length === 1) await promise;
    return { value };
  };
  return { schema: { '~standard': { vendor: 'test', validate } }, checks, finish: () => (resolve(), turn()) };
}

test('a handler does not start for a message that was delivered again during its check', async () => {
  const [broker, { schema, checks, finish }, ran] = [await startBroker(), slowAtFirst(), new Log()];
  const handler = onContract(defineEvent('p', schema), ran.add, {}, AmqpConsumer({ orderBy: () => 'key' }));
  const { client } = await startApp(broker.url, [handler], { stallTimeout: 100 });
  for (const n of [1, 2]) await done(client.emit('p', n));
  await checks.count(1);
  broker.disconnectAll();
  await ran.count(2);
  await finish();
  expect(ran.items).toEqual([1, 2]);
});

test('a handler does not start after a shutdown has stopped waiting for its check', async () => {
  const [broker, { schema, checks, finish }, ran] = [await startBroker(), slowAtFirst(), new Log()];
  const { client, app } = await startApp(broker.url, [onContract(defineEvent('p', schema), ran.add)], {
    shutdownTimeout: 20,
  });
  await done(client.emit('p', 1));
  await checks.count(1);
  await app.close();
  await finish();
  expect([ran.items, broker.deadLetters('p')]).toEqual([[], []]);
});

/** Lets a request expire while its handler waits for something, and expects it to be accepted unrun. */
async function expectExpiry(broker, { errors, server }, ran, finish) {
  const client = startClient(broker.url, { expireRequests: true });
  await client.connect();
  await failureOf(done(client.send('p', new AmqpRecord(1, { timeout: 500 }))));
  expect(server.stats().p.running).toBe(1);
  await new Promise((resolve) => setTimeout(resolve, 5));
  finish();
  expect(await errors.count(1)).toMatchObject([{ action: 'accept', error: expect.any(RequestExpiredError) }]);
  expect([ran.items, server.stats().p]).toMatchObject([[], { accepted: 1, breaker: 'closed' }]);
}

const BREAKER = { breaker: { failures: 1 } };

test('a request that expires during its check is not run', async () => {
  const [broker, { schema, finish }, ran] = [await startBroker(), slowAtFirst(), new Log()];
  const app = await startApp(broker.url, [onContract(defineRequest('p', schema), ran.add)], BREAKER);
  await expectExpiry(broker, app, ran, finish);
});

test('a request that expires while its transaction begins is not run', async () => {
  const [broker, gate, ran] = [await startBroker(), deferred(), new Log()];
  const app = await startApp(broker.url, [onRequest('p', ran.add, AmqpTransactional())], BREAKER);
  const connection = app.server.unwrap();
  const begin = connection.beginTransaction.bind(connection);
  connection.beginTransaction = () => gate.promise.then(() => begin());
  await expectExpiry(broker, app, ran, gate.resolve);
});

test.each([
  ['no such tenant', { status: 'error', message: 'no such tenant' }],
  [{ code: 7 }, { code: 7 }],
])("a schema's RpcException(%j) reaches the caller as a handler's does", async (content, answer) => {
  const schema = { '~standard': { vendor: 'test', validate: () => Promise.reject(new RpcException(content)) } };
  const { client } = await startApp((await startBroker()).url, [onContract(defineRequest('p', schema), () => {})]);
  expect(await failureOf(done(client.send('p', 1)))).toEqual(answer);
});
