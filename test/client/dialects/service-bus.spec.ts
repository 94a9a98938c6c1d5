// Our client and @azure/service-bus do the same things at one scripted endpoint, and their frames are compared.
import { ServiceBusClient } from '@azure/service-bus';
import { expect, jest, test } from '@jest/globals';
import { TokenError, UnsupportedError } from '../../../lib/client/index.js';
import { amqpTypeOf, unpackBatch } from '../../../lib/engine/index.js';
import { open } from '../../support/broker.js';
import { later } from '../../support/cleanup.js';
import { failureOf, Log } from '../../support/events.js';
import { startServiceBusEndpoint } from '../../support/service-bus-endpoint.js';

/** Runs both clients against one endpoint, one after the other, and gives what `observe` saw of each. */
async function compare(azure, ours, observe, options = {}) {
  const endpoint = await startServiceBusEndpoint(options);
  const client = new ServiceBusClient(endpoint.connectionString, { retryOptions: { maxRetries: 0 } });
  await azure(client).finally(() => client.close());
  const theirs = await observe(endpoint);
  for (const log of [endpoint.attaches, endpoint.messages, endpoint.outcomes]) log.items.length = 0;
  await ours(await open(endpoint.connectionString), endpoint);
  expect(await observe(endpoint)).toEqual(theirs);
  return theirs;
}

const azureMessage = async (client, ...entity) => {
  const receiver = client.createReceiver(...entity, { maxAutoLockRenewalDurationInMs: 0 });
  const [message] = await receiver.receiveMessages(1);
  return { receiver, message };
};

test('the put-token request, with its signature, is the same', async () => {
  const clock = jest.spyOn(Date, 'now').mockReturnValue(1_800_000_000_000);
  later(() => clock.mockRestore());
  const request = await compare(
    (client) => client.createSender('orders').sendMessages({ body: 1 }),
    (connection) => connection.openSender({ queue: 'orders' }),
    async (endpoint) => {
      const { applicationProperties, body, to } = await endpoint.sentTo('$cbs');
      return { applicationProperties, body, to };
    },
  );
  expect(request.body).toMatch(/^SharedAccessSignature sr=sb%3A.*orders&sig=.+&se=1800003600&skn=the%20name$/);
});

test('a scheduled message has the same annotation', async () => {
  const time = new Date(4_000_000_000_000);
  const annotations = await compare(
    (client) => client.createSender('t').sendMessages({ body: 1, scheduledEnqueueTimeUtc: time }),
    async (connection) => (await connection.openSender({ topic: 't' })).send({ body: 1 }, { deliverAt: time }),
    async (endpoint) => (await endpoint.sentTo('t')).messageAnnotations,
  );
  expect(annotations).toEqual({ 'x-opt-scheduled-enqueue-time': time });
});

test('a batch has the same format', async () => {
  const messages = ['a', 'b'].map((text) => ({ body: Buffer.from(text) }));
  const batch = await compare(
    (client) => client.createSender('q').sendMessages(messages),
    async (connection) => (await connection.openSender({ queue: 'q' })).sendBatch(messages),
    async (endpoint) => [
      endpoint.messages.items.at(-1).format,
      unpackBatch(await endpoint.sentTo('q')).map(({ body }) => String(body)),
    ],
  );
  expect(batch).toEqual([0x80013700, ['a', 'b']]);
});

test.each([
  ['completing', (receiver, message) => receiver.completeMessage(message), (delivery) => delivery.accept(), 'accepted'],
  [
    'abandoning',
    (receiver, message) => receiver.abandonMessage(message),
    (delivery) => delivery.modify({ undeliverableHere: false }),
    'modified',
  ],
  [
    'dead-lettering',
    (receiver, message) =>
      receiver.deadLetterMessage(message, { deadLetterReason: 'shop:bad', deadLetterErrorDescription: 'why' }),
    (delivery) => delivery.reject({ condition: 'shop:bad', description: 'why' }),
    'rejected',
  ],
])('a subscription is attached in the same way, and %s is the same', async (_, azure, ours, kind) => {
  const seen = await compare(
    (client) => azureMessage(client, 't', 's').then(({ receiver, message }) => azure(receiver, message)),
    async (connection) => ours(await (await connection.openReceiver({ topic: 't', subscription: 's' })).receive()),
    ({ attaches, outcomes }) => {
      const { source, rcvSettleMode, sndSettleMode } = attaches.items.at(-1);
      return { address: source.address, rcvSettleMode, sndSettleMode, state: outcomes.items[0].state };
    },
  );
  expect(seen).toMatchObject({ address: 't/Subscriptions/s', rcvSettleMode: 'second', state: { kind } });
});

test('a held message has its lock renewed with the same request', async () => {
  const request = await compare(
    (client) => azureMessage(client, 'q').then(({ receiver, message }) => receiver.renewMessageLock(message)),
    (connection) => connection.openReceiver({ queue: 'q' }),
    async (endpoint) => {
      const { applicationProperties, body } = await endpoint.sentTo('q/$management');
      const link = endpoint.attaches.items.find(({ source }) => source?.address === 'q');
      const tokens = body.get('lock-tokens');
      return [
        applicationProperties.operation,
        applicationProperties['associated-link-name'] === link.name,
        amqpTypeOf(body, 'lock-tokens'),
        String(tokens),
      ];
    },
    { lockFor: 150 },
  );
  expect(request).toEqual(['com.microsoft:renew-lock', true, 'array', '03020100-0504-0706-0809-0a0b0c0d0e0f']);
});

test("a TokenCredential's token is renewed through a failed attempt, and put again after a reconnect", async () => {
  const endpoint = await startServiceBusEndpoint({ statuses: [202, 500] });
  const errors = new Log();
  let count = 0;
  const tokenCredential = {
    getToken: async () => ({
      token: `jwt-${++count}`,
      expiresOnTimestamp: Date.now() + (count === 1 ? 150 : 3_600_000),
    }),
  };
  const connection = await open(`amqp://127.0.0.1:${endpoint.port}`, { tokenCredential, onError: errors.add });
  const sender = await connection.openSender({ queue: 'q' });
  await endpoint.messages.count(3);
  endpoint.disconnect();
  await sender.send({ body: 1 });
  expect(endpoint.messages.items.map(({ message }) => message.body)).toEqual(['jwt-1', 'jwt-2', 'jwt-3', 'jwt-4', 1]);
  expect([
    endpoint.messages.items[0].message.applicationProperties.type,
    endpoint.logins.items[0],
    errors.items[0].error.name,
  ]).toEqual(['jwt', 'ANONYMOUS', 'TokenError']);
});

function openWithShortTokens(endpoint) {
  const getToken = async () => ({ token: 'jwt', expiresOnTimestamp: Date.now() + 150 });
  return open(`amqp://127.0.0.1:${endpoint.port}`, { tokenCredential: { getToken } });
}

const tokensFor = (endpoint, entity: string) =>
  endpoint.messages.items.filter(({ message }) => message.applicationProperties?.name?.includes(`/${entity}`)).length;

/** Waits until the token of the entity has been put so many more times. */
async function renewals(endpoint, entity: string, times: number) {
  const wanted = tokensFor(endpoint, entity) + times;
  while (tokensFor(endpoint, entity) < wanted) await endpoint.messages.count(endpoint.messages.items.length + 1);
}

test('tokens are renewed only for entities that still have a link', async () => {
  const endpoint = await startServiceBusEndpoint({ lockFor: 150 });
  const connection = await openWithShortTokens(endpoint);
  await connection.openSender({ queue: 'kept' });
  const links = await Promise.all([
    connection.openSender({ queue: 'kept' }),
    connection.openSender('gone-reply'),
    connection.openReceiver({ queue: 'gone-input' }),
  ]);
  await endpoint.sentTo('gone-input/$management');
  await Promise.all(links.map((link) => link.close()));
  // Tokens are put in turn, so those that were on their way have then arrived.
  await renewals(endpoint, 'kept', 2);
  const before = tokensFor(endpoint, 'gone');
  await renewals(endpoint, 'kept', 2);
  expect(tokensFor(endpoint, 'gone')).toBe(before);
});

test('an entity whose token has lapsed gets a new one before its next link', async () => {
  const endpoint = await startServiceBusEndpoint();
  const connection = await openWithShortTokens(endpoint);
  await (await connection.openSender('again')).close();
  await connection.openSender({ queue: 'kept' });
  await renewals(endpoint, 'kept', 2);
  const before = tokensFor(endpoint, 'again');
  await connection.openSender('again');
  expect(tokensFor(endpoint, 'again')).toBeGreaterThan(before);
});

test('a link comes back although one call of getToken never ends', async () => {
  const endpoint = await startServiceBusEndpoint();
  const errors = new Log();
  const asked = new Log();
  const tokenCredential = {
    getToken: async () => {
      asked.add(true);
      if (asked.items.length === 2) await new Promise(() => {});
      return { token: 'jwt', expiresOnTimestamp: Date.now() + 3_600_000 };
    },
  };
  const connection = await open(`amqp://127.0.0.1:${endpoint.port}`, { tokenCredential, onError: errors.add });
  const sender = await connection.openSender({ queue: 'q' });
  connection.keeper.settings.operationTimeout = 1;
  endpoint.disconnect();
  await asked.count(2);
  connection.keeper.settings.operationTimeout = 30_000;
  await sender.send({ body: 1 });
  expect(errors.items.at(-1).error).toMatchObject({ name: 'TokenError', cause: { name: 'TimeoutError' } });
});

test('a refused token fails the link, and replies need a configured queue', async () => {
  const endpoint = await startServiceBusEndpoint({ statuses: [401] });
  const connection = await open(endpoint.connectionString);
  expect(await failureOf(connection.openSender({ queue: 'q' }))).toBeInstanceOf(TokenError);
  for (const address of [{ dynamic: true as const }, { topic: 't' }, { queue: 'q', selector: 'a = 1' }]) {
    expect(await failureOf(connection.openReceiver(address))).toBeInstanceOf(UnsupportedError);
  }
  expect(
    (await (await open(endpoint.connectionString, { replyQueue: 'replies' })).openReceiver({ dynamic: true })).address,
  ).toBe('replies');
});
