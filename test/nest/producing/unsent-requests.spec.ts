import { expect, test } from '@jest/globals';
import { forkJoin, lastValueFrom } from 'rxjs';
import { AmqpRecord, ConfigurationError, MessageTooLargeError } from '../../../lib/index.js';
import { done, onRequest, startApp, startClient } from '../../support/app.js';
import { startBroker, startProxy } from '../../support/broker.js';
import { failureOf } from '../../support/events.js';

async function setUp() {
  const broker = await startBroker();
  const proxy = await startProxy(broker.url);
  await startApp(broker.url, [onRequest('echo', (data) => data)]);
  const client = startClient(proxy.url, { maxMessageSize: 4096, errorHooks: [{ onError() {} }] });
  return { broker, proxy, client };
}

test('a request that is given up because the one before it has failed is not sent', async () => {
  const { broker, client } = await setUp();
  const both = forkJoin([client.send('q', 'x'.repeat(5000)), client.send('q', 1)]);
  expect(await failureOf(done(both))).toBeInstanceOf(MessageTooLargeError);
  await done(client.emit('q', 'last'));
  expect(broker.messages('q').map(({ data }) => data)).toEqual(['last']);
});

test('a delayed request that is given up before it has gone out is not sent', async () => {
  const { broker, client } = await setUp();
  await done(client.send('echo', 1));
  const deliverAt = new Date(1);
  client.send('q', new AmqpRecord(1, { deliverAt })).subscribe().unsubscribe();
  await done(client.emit('q', new AmqpRecord('last', { deliverAt })));
  expect(broker.messages('q').map(({ data }) => data)).toEqual(['last']);
});

test('a delayed request that the broker has not confirmed is answered after a cut', async () => {
  const { proxy, client } = await setUp();
  await done(client.send('echo', 1));
  const reply = lastValueFrom(client.send('echo', new AmqpRecord(2, { delay: 1 })));
  proxy.cut();
  expect(await reply).toBe(2);
});

test('a request with an invalid time fails at once, also before there is a reply queue', async () => {
  const { client } = await setUp();
  let failure: unknown;
  client.send('echo', new AmqpRecord(1, { deliverAt: new Date(NaN) })).subscribe({ error: (e) => (failure = e) });
  await Promise.resolve();
  expect(failure).toBeInstanceOf(ConfigurationError);
});
