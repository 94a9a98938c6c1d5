// What Service Bus does by its documentation. It was not run.
import { expect, test } from '@jest/globals';
import { decodeMessage, encodeMessage } from '../../../lib/engine/index.js';
import { Retry } from '../../../lib/index.js';
import { onEvent, startApp } from '../../support/app.js';
import { json, open, put, scripted, startBroker } from '../../support/broker.js';
import { Log, range } from '../../support/events.js';
import { startStandIn } from '../../support/stand-in.js';

const dialect = 'service-bus' as const;

test('a release is sent as one, since an abandon would count as a delivery', async () => {
  const broker = await startStandIn({});
  const receiver = await (await open(broker.url, { dialect })).openReceiver({ queue: 'q' });
  await broker.deliver('q', json(1));
  await (await receiver.receive())!.release();
  expect(await broker.outcomes.count(1)).toEqual([{ kind: 'released' }]);
});

test('each retry has a new id, to pass duplicate detection, and the handler sees the first', async () => {
  const [broker, seen] = [await startStandIn({}), new Log()];
  const handle = (_, context) => (seen.add(context.getMessage().messageId), Promise.reject(new Error('no')));
  await startApp(broker.url, [onEvent('q', handle, Retry({ attempts: 5, delay: 5000, inBrokerFrom: 100 }))], {
    dialect,
  });
  await broker.deliver('q', json(1, { messageId: 'first' }));
  await broker.deliver('q', (await broker.messages.count(1))[0].message);
  const copies = (await broker.messages.count(2)).map(({ message }) => message);
  expect(new Set(['first', ...copies.map(({ messageId }) => messageId)]).size).toBe(3);
  expect([seen.items, copies[1].applicationProperties['original-message-id']]).toEqual([['first', 'first'], 'first']);
});

test('a lock that is lost fires the signal of its handler', async () => {
  const applicationProperties = { statusCode: 410, errorCondition: 'com.microsoft:message-lock-lost' };
  const [broker, reasons] = [await startStandIn({}, { answers: () => ({ applicationProperties }) }), new Log()];
  const handle = (_, { signal }) =>
    new Promise((end) => signal.addEventListener('abort', () => end(reasons.add(signal.reason))));
  await startApp(broker.url, [onEvent('q', handle)], { dialect });
  const message = json(1, { messageAnnotations: { 'x-opt-locked-until': new Date(Date.now() + 150) } });
  const { link } = await broker.sourceAt('q');
  link.handler.onSendable = () => {
    link.handler.onSendable = undefined;
    link.send(encodeMessage(message), { tag: Buffer.alloc(16) });
  };
  if (link.isSendable) link.handler.onSendable();
  expect(await reasons.count(1)).toMatchObject([
    { name: 'DeliveryLostError', condition: 'com.microsoft:message-lock-lost' },
  ]);
});

test("a batch is split at the link's max-message-batch-size", async () => {
  const { connection, script } = await scripted({ dialect });
  const opening = connection.openSender({ queue: 'q' });
  await script.acceptLink({ maxMessageSize: 100_000n, properties: { 'com.microsoft:max-message-batch-size': 1000n } });
  (await opening).sendBatch(range(3).map(() => ({ body: Buffer.alloc(600) }))).catch(() => {});
  for (let batch = 0; batch < 3; batch++)
    expect((await script.expect('transfer')).payload!.length).toBeLessThanOrEqual(1000);
});

test('a link that is detached for being idle is attached again, and nothing is reported', async () => {
  const errors = new Log();
  const { connection, script } = await scripted({ dialect, onError: errors.add });
  const opening = connection.openSender({ queue: 'q' });
  const { handle, channel } = await script.acceptLink();
  const sender = await opening;
  const description =
    'The link is force detached. Details: AmqpMessagePublisher.IdleTimerExpired: Idle timeout: 00:10:00.';
  script.send(
    { kind: 'detach', handle, closed: true, error: { condition: 'amqp:link:detach-forced', description } },
    channel,
  );
  script.ignored.add('detach').add('end');
  await script.acceptLink();
  sender.send(json(1, { subject: 'after' })).catch(() => {});
  expect([decodeMessage((await script.expect('transfer')).payload!).subject, errors.items]).toEqual(['after', []]);
});

test('a streamed copy that shows its first id gets its footer', async () => {
  const { url } = await startBroker();
  const [applicationProperties, footer] = [{ 'original-message-id': 'first' }, { 'x-sum': 'abc' }];
  await put(url, 'q', { applicationProperties, body: Buffer.alloc(4_000_000), footer });
  const receiver = await (await open(url, { dialect })).openReceiver({ queue: 'q' }, { stream: true });
  const { message, stream } = (await receiver.receive())!;
  expect([message.messageId, message.footer]).toEqual(['first', undefined]);
  await stream.toArray();
  expect(message.footer).toEqual(footer);
});
