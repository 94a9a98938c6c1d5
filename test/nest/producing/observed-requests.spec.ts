import { expect, test } from '@jest/globals';
import { lastValueFrom } from 'rxjs';
import { AmqpRecord, TimeoutError } from '../../../lib/index.js';
import { done, onRequest, startApp, startClient } from '../../support/app.js';
import { startBroker } from '../../support/broker.js';
import { failureOf } from '../../support/events.js';
import { FaultProxy } from '../../../lib/testing/index.js';
import { later } from '../../support/cleanup.js';

test('the instrumentation hears of the end of a request that never went out', async () => {
  const proxy = await FaultProxy.start({ url: (await startBroker()).url });
  later(() => proxy.stop());
  proxy.isRefusing = true;
  const ends: unknown[] = [];
  const instrumentation = { onSend: () => (error) => void ends.push(error), onProcess: (_, run) => run() };
  const client = startClient(proxy.url, { instrumentation, requestTimeout: 20, errorHooks: [{ onError() {} }] });
  await failureOf(done(client.send('p', 1)));
  expect(ends).toEqual([expect.any(TimeoutError)]);
});

const changing = (change) => ({ onSend: ({ message }) => (change(message), () => {}), onProcess: (_, run) => run() });

test.each(['messageDefaults', 'record'])('what the instrumentation adds does not get into the %s', async (source) => {
  const broker = await startBroker();
  const shared = { applicationProperties: { app: 'shop' } };
  const additions = [{ tenant: 'acme' }, {}];
  const instrumentation = changing((message) => Object.assign(message.applicationProperties, additions.shift()));
  const client = startClient(broker.url, { instrumentation, messageDefaults: source === 'record' ? {} : shared });
  for (const data of [1, 2]) await done(client.emit('q', source === 'record' ? new AmqpRecord(data, shared) : data));
  expect(broker.messages('q').map(({ message }) => message.applicationProperties)).toEqual([
    { app: 'shop', tenant: 'acme' },
    { app: 'shop' },
  ]);
});

test.each(['correlationId', 'messageId'])(
  'a request is answered though the instrumentation sets each %s',
  async (id) => {
    const { url } = await startBroker();
    const instrumentation = changing((message) => (message[id] = 'trace'));
    await startApp(url, [onRequest('echo', (data) => data)], { instrumentation });
    expect(await lastValueFrom(startClient(url, { instrumentation }).send('echo', 7))).toBe(7);
  },
);
