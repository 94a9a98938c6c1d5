import { expect, test } from '@jest/globals';
import { done, onRequest, startApp, startClient } from '../../support/app.js';
import { startBroker } from '../../support/broker.js';

test.each([
  ['a reply', (client) => done(client.send('echo', 1))],
  ['a commit', (client) => client.transaction(() => void client.emit('other', 1))],
])('closing sends an emit that follows %s, however many functions await that', async (_, begin) => {
  const broker = await startBroker();
  await startApp(broker.url, [onRequest('echo', (data) => data)]);
  const client = startClient(broker.url);
  const call = async (depth: number) => await (depth > 0 ? call(depth - 1) : begin(client));
  await Promise.all([call(50).then(() => done(client.emit('q', 2))), client.close()]);
  expect(broker.messages('q').map(({ data }) => data)).toEqual([2]);
});
