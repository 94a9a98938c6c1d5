import { expect, test } from '@jest/globals';
import { AmqpRecord, TimeoutError } from '../../../lib/index.js';
import { done, onRequest, startApp, startClient } from '../../support/app.js';
import { startBroker, startProxy } from '../../support/broker.js';
import { failureOf, Log } from '../../support/events.js';

test('a request is sent as it was at the call, on each subscription', async () => {
  const { client } = await startApp((await startBroker()).url, [onRequest('p', (bytes) => String(bytes))]);
  const bytes = Buffer.from('old');
  const request = client.send('p', bytes);
  bytes.write('new');
  expect(await Promise.all([done(request), done(request)])).toEqual(['old', 'old']);
});

test('a delayed emit is sent as it was at the call', async () => {
  const [broker, bytes] = [await startBroker(), Buffer.from('old')];
  startClient(broker.url).emit('q', new AmqpRecord(bytes, { delay: 1 }));
  bytes.write('new');
  expect(String((await broker.waitForMessages('q'))[0].data)).toBe('old');
});

test('a delayed emit has its timeout during an outage', async () => {
  const proxy = await startProxy((await startBroker()).url);
  proxy.isRefusing = true;
  const client = startClient(proxy.url, { sendTimeout: 30, errorHooks: [{ onError() {} }] });
  expect(await failureOf(done(client.emit('q', new AmqpRecord(1, { delay: 1000 }))))).toBeInstanceOf(TimeoutError);
});

test.each([{}, { delay: 1000 }])('a hook gets a failed emit with %j as it was at the call', async (options) => {
  const [proxy, errors, bytes] = [await startProxy((await startBroker()).url), new Log<any>(), Buffer.from('old')];
  proxy.isRefusing = true;
  const client = startClient(proxy.url, { sendTimeout: 30, errorHooks: [{ onError: errors.add }] });
  client.emit('q', new AmqpRecord(bytes, options));
  bytes.write('new');
  expect(String((await errors.find(({ scope }) => scope === 'send')).message.body)).toBe('old');
});

test('requests are answered although the message defaults have a correlation id', async () => {
  const { url } = await startBroker();
  const { client } = await startApp(url, [onRequest('echo', (data) => data)], {
    messageDefaults: { correlationId: 'same' },
  });
  expect(await Promise.all([1, 2].map((data) => done(client.send('echo', data))))).toEqual([1, 2]);
});
