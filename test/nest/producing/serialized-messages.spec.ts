import { expect, test } from '@jest/globals';
import { lastValueFrom } from 'rxjs';
import { AmqpRecord } from '../../../lib/index.js';
import { onRequest, startApp, startClient } from '../../support/app.js';
import { startBroker, startProxy } from '../../support/broker.js';

const bare = (packet) => packet.data ?? packet.response;
const LOOK_ALIKES = [
  { sku: 1, pattern: 'striped' },
  { pattern: 'echo', data: 1 },
  { response: 'approved', code: 0 },
  { err: null, rows: [1] },
];

test.each([
  ['the payload', bare],
  ['a copy of the payload', (packet) => JSON.parse(JSON.stringify(bare(packet)))],
  ['the packet', (packet) => packet],
])('a payload with the fields of a packet arrives whole if the serializer returns %s', async (_what, serialize) => {
  const broker = await startBroker();
  const { client } = await startApp(broker.url, [onRequest('echo', (data) => data)], { serializer: { serialize } });
  for (const payload of LOOK_ALIKES) expect(await lastValueFrom(client.send('echo', payload))).toEqual(payload);
});

test("a caller's record adds to the serializer's", async () => {
  const broker = await startBroker();
  const own = { priority: 3, applicationProperties: { schema: 7, tenant: 'none' } };
  const client = startClient(broker.url, { serializer: { serialize: (packet) => new AmqpRecord(bare(packet), own) } });
  await startApp(broker.url, [
    onRequest('show', (_data, context) => {
      const { priority, applicationProperties } = context.getMessage();
      return { priority, applicationProperties };
    }),
  ]);
  const record = new AmqpRecord(1, { priority: undefined, applicationProperties: { tenant: 'eu' } });
  expect(await lastValueFrom(client.send('show', record))).toEqual({
    priority: 3,
    applicationProperties: { schema: 7, tenant: 'eu' },
  });
});

test('a reply that the deserializer is reading outlasts a cut', async () => {
  const broker = await startBroker();
  const proxy = await startProxy(broker.url);
  await startApp(broker.url, [onRequest('echo', (data) => data)]);
  const deserialize = async (response) => {
    const isBack = new Promise<void>((resolve) => client.on('connect', resolve));
    proxy.cut();
    await isBack;
    return { response };
  };
  const client = startClient(proxy.url, { deserializer: { deserialize }, errorHooks: [{ onError() {} }] });
  expect(await lastValueFrom(client.send('echo', 5))).toBe(5);
});
